"""What one would derive by hand. In: a model and its values. Out: an `Analysis` (`result`).

Start at `analyze`, which asks each folder in turn; `quick` is its short form, for sliders. Each
folder builds only on those before it: `dynamics`; `conservation`, `r0` and `growth`;
`equilibria`; `linear`; `long_run` and `exact`.
"""
