"""The growth of a population with too many states for a dense matrix."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components, dijkstra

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

_NO_MATRICES = "The model is too large for sensitivities, elasticities and the damping ratio."


def large_growth_of(system: LargeSystem) -> Growth:
    model, size = system.model, len(system.start)
    require_steady(system, _is_linear(model), any(isinstance(n, Time) for n in rate_nodes(model)))
    statements, counts = statements_of(model)
    every = np.ones(size, dtype=bool)
    slopes = Evaluation(model, system.arrays, system.time).slopes(statements, every).explicit()
    counts = counts.tocsc()
    matrix = sparse.csr_array(
        counts @ slopes + sparse.diags_array(system.discrete - 1.0 * replaced(model))
    )
    matrix.eliminate_zeros()
    if (matrix - sparse.diags_array(matrix.diagonal() * (not system.discrete))).min() < -4e-16:
        raise NotApplicable(NEGATIVE)
    inflows = change_of(system, np.zeros(size))
    require_population(system, matrix, inflows)
    labels = connected_components(matrix, connection="strong")[1]
    sizes, same = np.bincount(labels), sparse.eye_array(size)
    alone = matrix.diagonal()[sizes[labels] == 1].max(initial=-np.inf)
    cycling = np.flatnonzero(sizes[labels] > 1)
    within = matrix[cycling][:, cycling].tocoo()
    within.data *= labels[cycling][within.row] == labels[cycling][within.col]
    top = (
        perron(Chain.of(within.tocsr()), sparse.eye_array(len(cycling)))[0]
        if len(cycling)
        else -np.inf
    )
    root, right, left, cycle = float(max(top, alone)), None, None, 1
    if (sizes > 1).sum() == 1 and top > alone:
        right, left = (perron(Chain.of(sparse.csr_array(m)), same)[1] for m in (matrix, matrix.T))
        left = left / (left[0] or left.max())
        require_growing(system, right, root)
        cycle = _period(within) if system.discrete else 1
        notes = notes_on(1, len(sizes), cycle, inflows.any())
    else:
        notes = notes_on(1, 1, 1, inflows.any())
        notes.append("The population has separate parts, and this is the growth of the fastest.")
    born = (counts < 0).sum(axis=0) == 0
    born[
        len(born) - sum(np.prod([l.size for l in p.loops], dtype=int) for p in model.equations) :
    ] = False
    births = sparse.csr_array(counts[:, born] @ slopes[born]) if model.flows else None
    factor, rate = factor_and_rate(system, root)
    net, generation, warnings = net_reproduction(system, matrix, births, rate, notes)
    said = (*warnings, *notes, _NO_MATRICES)
    return Growth(
        factor, rate, right, left, None, None, None, cycle, net, generation, said, tuple(warnings)
    )


def _period(links: sparse.coo_array) -> int:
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
