"""Finding the cheapest plan that keeps the limits.

In: a problem, a parameterization and an uncertainty set. Out: a `Proposal` with its replay. The
entry is `search`. Below it, `robust` picks the cases that matter, and `multistart` solves for
those: a `global_search`, then a `local_search` (`sqp` or `collocation`) or `branch_and_bound`.
All score plans by `shooting`.
"""
