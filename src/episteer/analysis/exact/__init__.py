"""What does SymPy make of it? In: `SteadyStates` and a transfer channel. Out: formulas, an exact
transfer function, and proof that the list of equilibria is complete.

Start at `requests`. It packs `tapes` as `messages` for a `process`, whose `worker` does `jobs` and
`formulas`, by `playback` and `elimination`. Only the worker imports SymPy.
"""
