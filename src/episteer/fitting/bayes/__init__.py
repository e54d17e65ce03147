"""The posterior. In go a likelihood, priors and the intervals; out come chains with diagnostics.

Start at `sampling`.
"""
