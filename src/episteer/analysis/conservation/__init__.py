"""What is conserved? In: a model. Out: a `Check`, with its conserved totals and leaks.

Start at `check`, which calls `laws` and then `leaks`.
"""
