"""The growth of a population with too many states for a dense matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from episteer.analysis.dynamics.digraph import downstream, upstream
from episteer.analysis.dynamics.perron import perron
from episteer.analysis.dynamics.sparse import Chain, Evaluation, change_of, replaced, statements_of
from episteer.analysis.dynamics.system import LargeSystem, NotApplicable
from episteer.analysis.dynamics.totals import rate_nodes
from episteer.analysis.growth.lifetime import net_reproduction
from episteer.analysis.growth.projection_matrix import (
    NEGATIVE,
    Growth,
    factor_and_rate,
    notes_on,
    require_growing,
    require_population,
    require_steady,
)
from episteer.model.expressions import Call, Expr, Ref, Time, children
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Kind

_SEPARATE = "The population has separate parts, and this is the growth of the fastest."
_NO_MATRICES = "The model is too large for sensitivities, elasticities and the damping ratio."


def large_growth_of(system: LargeSystem) -> Growth:
    matrix, births = _matrices(system)
    inflows = change_of(system, np.zeros(len(system.start)))
    require_population(system, matrix, inflows)
    labels = connected_components(matrix, connection="strong")[1]
    sizes = np.bincount(labels)
    cycling = sizes[labels] > 1
    root, right, left = float(matrix.diagonal()[~cycling].max(initial=-np.inf)), None, None
    # The root is the largest of those of the classes, so the links between them can go.
    within = matrix[cycling][:, cycling].tocoo()
    within.data *= labels[cycling][within.row] == labels[cycling][within.col]
    top, vector = _perron(within) if cycling.any() else (-np.inf, np.empty(0))
    if (sizes > 1).sum() == 1 and top > root:
        right, left = vector if cycling.all() else _perron(matrix)[1], _perron(matrix.T)[1]
        # Iteration leaves a trace where the answer is 0, as in those who are past breeding.
        right, left = (
            right * downstream(matrix != 0, cycling),
            left * upstream(matrix != 0, cycling),
        )
        left = left / (left[0] or left.max())
        require_growing(system, right, top)
        cycle = _period(within) if system.discrete else 1
        notes = notes_on(1, len(sizes), cycle, bool(inflows.any()))
    else:
        cycle, notes = 1, [_SEPARATE, *notes_on(1, 1, 1, bool(inflows.any()))]
    factor, rate = factor_and_rate(system, max(top, root))
    net, generation, warnings = net_reproduction(system, matrix, births, rate, notes)
    said = (*warnings, *notes, _NO_MATRICES), tuple(warnings)
    return Growth(factor, rate, right, left, None, None, None, cycle, net, generation, *said)


def _matrices(system: LargeSystem) -> tuple[Any, Any]:
    """The population's matrix, and the part of it that flows with no source make, if any do."""
    model, every = system.model, np.ones(len(system.start), dtype=bool)
    require_steady(system, _is_linear(model), any(isinstance(n, Time) for n in rate_nodes(model)))
    statements, counts = statements_of(model)
    slopes = Evaluation(model, system.arrays, system.time).slopes(statements, every).explicit()
    counts, kept = counts.tocsc(), sparse.diags_array(system.discrete - 1.0 * replaced(model))
    matrix = sparse.csr_array(counts @ slopes + kept)
    matrix.eliminate_zeros()
    if (matrix - sparse.diags_array(matrix.diagonal() * (not system.discrete))).min() < -4e-16:
        raise NotApplicable(NEGATIVE)
    if not model.flows:
        return matrix, None
    born = (counts < 0).sum(axis=0) == 0
    born[sum(model.by_name[flow.name].size for flow in model.flows) :] = False
    return matrix, sparse.csr_array(counts[:, born] @ slopes[born])


def _perron(matrix: Any) -> tuple[float, np.ndarray]:
    return perron(Chain.of(sparse.csr_array(matrix)), sparse.eye_array(matrix.shape[0]))


def _period(links: Any) -> int:
    """The greatest common divisor of the lengths of the cycles, as in `digraph.period`."""
    level = dijkstra(links.T != 0, indices=0, unweighted=True).astype(int)
    return int(np.gcd.reduce(level[links.col] + 1 - level[links.row])) or 1


def _is_linear(model: Model) -> bool:
    degrees = {variable.name: int(variable.kind is Kind.STATE) for variable in model.order}

    def degree(expr: Expr) -> int:
        inner = [degree(child) for child in children(expr)]
        if not isinstance(expr, Call) or expr.function in ("add", "sub", "neg", "delay"):
            return degrees[expr.name] if isinstance(expr, Ref) else max(inner, default=0)
        if expr.function == "mul":
            return sum(inner)
        free = {"div": inner[:1], "if": inner[1:]}.get(expr.function, [])
        return 2 if sum(inner) > sum(free) else max(free, default=0)

    for variable in (v for v in model.order if v.kind in COMPUTED):
        degrees[variable.name] = max(degree(piece.value) for piece in variable.definition)
    return all(degree(rate) < 2 for rate, _ in statements_of(model)[0])
