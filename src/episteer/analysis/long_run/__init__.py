"""Where does this start end up? In: a `Setting`. Out: a `LongRun`, an `Asymptote` for each state.

Start at `limit`. A linear model has a `closed_form`. For any other, `attractor` makes ever longer
runs, and reads them by `extrapolation` and for `cycles`.
"""
