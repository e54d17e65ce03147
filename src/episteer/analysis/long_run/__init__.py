"""Where does this start end up? In: a `Setting`. Out: a `LongRun`, an `Asymptote` for each state.

Start at `limit`. A linear model has a `closed_form`. For any other, `attractor` makes ever longer
runs of its `course`, past the changes on its `clock`, and reads them by `extrapolation` and for
`cycles`. `confirmation` tests the reading, and `blow_up` reads a run that fails.
"""
