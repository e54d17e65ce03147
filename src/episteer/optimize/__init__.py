"""Minimisation in the unit cube, for fits and plans alike. Nothing here knows of models.

In go a function that scores a batch of points, and a `goal` that ranks the scores; out come the
best points. `differential_evolution` searches globally. `multistart` chooses starts and polishes
them with a local method: `levenberg_marquardt` or `trust_region`. The tuning stands in `settings`.
"""
