"""Fits in which chance drives the outbreak itself, so that a filter estimates the likelihood.

Start at `fit`. `climbing` finds where the `noisy` likelihood is high, and teaches the filters a
guide on the way. `importance` samples it. From that sample come a `metamodel` for maximum
likelihood, or `chains` for the posterior. `filtering` gives the `states` behind the reports, and
the reports to come. `present` has the particles at the last report of any fit, and `caution` says
when fixed equations will not do.
"""
