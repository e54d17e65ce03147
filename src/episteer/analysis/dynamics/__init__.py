"""What every question builds on. In: a model, values and schedules. Out: a `Setting`, and its
`System` of rates and Jacobians at one moment.

Start at `setting`, which leads to `system` and `casadi_form`. A large model has `sparse` and
`perron` in place of CasADi. `digraph`, `spectra`, `relaxation`, `rhythm` and `time_limit` are
shared tools.
"""
