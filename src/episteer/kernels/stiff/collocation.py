"""The coefficients of Radau IIA with seven stages, which has order 13.

See Hairer and Wanner, Solving Ordinary Differential Equations II, sections IV.5 and IV.8. The
unknowns are each stage's rise from the step's start. They lie on a polynomial of degree 7, which
is the dense output. An eighth stage, the check, lies on it too, and measures its error.

Each matrix has a row for each of the eight, and a column for each value that it is applied to.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from episteer.kernels.loop import dense

STAGES = 7
LAST, CHECK, ROWS = STAGES - 1, STAGES, STAGES + 1
# One real eigenvalue, and three complex pairs.
SYSTEMS = ROWS // 2
# The roots of the sixth derivative of x^6 (x - 1)^7.
_NODES = (
    0.029316427159784893,
    0.1480785996684843,
    0.3369846902811543,
    0.5586715187715501,
    0.7692338620300545,
    0.9269456713197411,
    1.0,
)
# The check lies midway between two nodes, where the polynomial is worst.
NODES = (*_NODES, (_NODES[2] + _NODES[3]) / 2)
MIDDLE = 3
# This much of the defect at the start is added, or a corner before the first node would go unseen.
START_WEIGHT = -0.15


class Tableau(NamedTuple):
    """A system's real part is in row k, and its imaginary part in row SYSTEMS + k.

    The real eigenvalue's system has no imaginary part, and solves for the check's error there.
    """

    basis: np.ndarray  # row j has the powers of x - 1/2 in the polynomial of stage j
    slopes: np.ndarray  # from the rises, the polynomial's slope at each node
    to_systems: np.ndarray
    from_systems: np.ndarray
    eigenvalues: np.ndarray


def _lagrange(x: float) -> tuple[np.ndarray, np.ndarray]:
    """The value and the slope of each polynomial that is 1 at its node and 0 at the others."""
    values, slopes = [], []
    for node in _NODES:
        others = np.array([other for other in (0.0, *_NODES) if other != node])
        scale, factors = np.prod(node - others), x - others
        values.append(factors.prod() / scale)
        slopes.append(sum(np.delete(factors, k).prod() for k in range(STAGES)) / scale)
    return np.array(values), np.array(slopes)


@cache
def tableau() -> Tableau:
    slopes = np.array([_lagrange(node)[1] for node in NODES])
    slopes[CHECK] += START_WEIGHT * _lagrange(0.0)[1]
    values, vectors = np.linalg.eig(slopes[:STAGES])
    chosen = np.argsort(values.imag)[-SYSTEMS:]
    # With these columns, multiplying by `slopes` is multiplying each system by its eigenvalue.
    columns = np.hstack([vectors[:, chosen].real, -vectors[:, chosen].imag])
    used = np.arange(ROWS) != SYSTEMS
    to_systems = np.zeros((ROWS, ROWS))
    to_systems[used, :STAGES] = np.linalg.inv(columns[:, used])
    to_systems[SYSTEMS, CHECK] = 1.0
    from_systems = np.vstack([columns, _lagrange(NODES[CHECK])[0] @ columns]) * used
    powers = np.vander(np.array([0.0, *_NODES]) - 0.5, increasing=True)
    return Tableau(np.linalg.inv(powers).T[1:], slopes, to_systems, from_systems, values[chosen])


@cache
def to_dense(by_series: bool) -> np.ndarray:
    """The terms of the dense output after the constant one, from the last stage's rise and the
    others' distance from the chord. Taking the chord out first saves digits."""
    x = np.array(_NODES)
    basis = np.vander(x, ROWS, increasing=True) if by_series else np.column_stack(dense.basis(x))
    terms = np.zeros((ROWS, STAGES))
    terms[:STAGES, :LAST] = np.linalg.inv(basis[:, 1:ROWS])[:, :LAST]
    terms[0, LAST] = 1.0
    return terms
