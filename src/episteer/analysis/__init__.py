"""What one would derive by hand. In: a model and its values. Out: an `Analysis` (`result`).

Start at `analyze`, which asks each folder in turn; `quick` is its short form, for sliders. Each
folder builds only on those before it: `delays`; `dynamics`; `conservation`, `r0` and
`growth`; `equilibria`; `bifurcations` and `linear`; `long_run` and `exact`.
"""
