"""Particle filters: a model and series of reports in; likelihoods, states and futures out.

Read `filter` first. It moves a `population` of runs from one report to the next, and `smoothing`
takes it through all of them. `guiding` steers its drifts.
"""
