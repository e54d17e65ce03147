"""The second route, without which no plan counts.

In: a problem with a plan applied. Out: its `replay` at tight tolerance and the verdict; if a limit
breaks, the cause (`infeasibility`), proved where `reachability` can. The entry is `verify`.
"""
