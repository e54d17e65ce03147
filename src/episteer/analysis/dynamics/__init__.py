"""What every question builds on. In: a model, values and schedules. Out: a `Setting`, and its
`System` of rates and Jacobians at one moment.

Start at `setting`, which leads to `system` and `casadi_form`. `digraph`, `spectra`, `relaxation`
and `time_limit` are shared tools.
"""
