"""Estimates of params from data. In go a model and a table; out comes a `Fit`.

`fit` calls the stages in order: `setup` turns the `observations` into a `likelihood`, which is
maximised; then come `intervals` and, if asked for, `bayes`; `assembly` adds the `curves` and
makes the `result`. `forecasting` builds on whole fits.
"""
