"""A dense convex quadratic program, by Mehrotra's interior point method.

The rows of a plan's limits are nearly parallel by the hundred. An active-set solver takes them in
and out one at a time, whereas this needs about a dozen matrix products in all.
"""

from __future__ import annotations

import numpy as np

from episteer.optimize import settings


def solve_quadratic(
    hessian: np.ndarray,
    gradient: np.ndarray,
    rows: np.ndarray,
    most: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The least `gradient @ x + x @ hessian @ x / 2` with `rows @ x <= most`, and the multipliers.

    `low <= x <= high`, where only `high` may be infinite. The numbers should be of order one, and
    some x must satisfy the constraints. A row that does not bind has the multiplier 0.
    """
    size, count, capped = len(gradient), len(most), np.flatnonzero(np.isfinite(high))
    unit = np.eye(size)
    every, limits = np.vstack([rows, -unit, unit[capped]]), np.hstack([most, -low, high[capped]])
    faces = np.append(np.arange(size), capped)
    x = np.clip(0.0, low, high)
    # Each face starts with the multiplier that balances the gradient, however steep that is.
    prices = np.hstack([np.zeros(count), gradient.clip(0), (-gradient[capped]).clip(0)])
    slack = np.maximum(limits - every @ x, 1 / (1 + prices))
    prices += 1 / np.maximum(slack, 1.0)
    left = 1.0
    for _ in range(settings.INTERIOR_ITERATIONS):
        curved, gap = hessian @ x, slack @ prices
        enough = settings.INTERIOR_GAP * abs((gradient + curved / 2) @ x) + settings.LEAST_GAP
        if gap < enough and left < settings.INTERIOR_RESIDUAL:
            break
        ratios, unmet = prices / slack, every @ x + slack - limits
        scaled = rows * np.sqrt(ratios[:count, None])
        normal = scaled.T @ scaled + hessian
        normal.flat[:: size + 1] += np.bincount(faces, ratios[count:])
        normal.flat[:: size + 1] *= 1 + settings.ROUND_OFF
        pull, aim = -gradient - curved - (ratios * unmet) @ every, np.zeros_like(slack)
        for correcting in (False, True):
            step = np.linalg.solve(normal, pull - aim @ every)
            slack_step = -unmet - every @ step
            price_step = aim - prices - ratios * slack_step
            reach = 1 / max(-(slack_step / slack).min(), -(price_step / prices).min(), 1e-9)
            if not correcting:
                reach = min(reach, 1.0)
                shrink = (slack + reach * slack_step) @ (prices + reach * price_step) / gap
                aim = (shrink**3 * gap / len(slack) - reach * slack_step * price_step) / slack
        if not np.isfinite(step).all() or gap < settings.LEAST_GAP**2:
            break
        reach = min(1.0, settings.TO_BOUNDARY * reach)
        x, slack, prices = x + reach * step, slack + reach * slack_step, prices + reach * price_step
        left *= 1 - reach
    return np.clip(x, low, high), np.where(prices > slack, prices, 0.0)[:count]
