"""What a plan is asked to do.

In: a model and the user's arguments. Out: a checked `Problem`, the parameterization of its plans,
and the set of cases that they must hold in. The entry is `formulation`.
"""
