"""The worker's jobs in exact numbers."""

from __future__ import annotations

from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix

from episteer.analysis.exact.elimination import solve_all
from episteer.analysis.exact.messages import Branch, Rest, Slots, Tape
from episteer.analysis.exact.playback import numbers, play, rational
from episteer.analysis.linear.ratio import Ratio

_DIGITS = 45


def rest_branches(slots: Slots, rest: Rest) -> list[Branch]:
    """Every real equilibrium, for the values at hand."""
    given = numbers(slots)
    unknowns = {at: sympy.Dummy() for at in range(slots.states) if at not in rest.given}
    for at in range(slots.states):
        given[at] = unknowns[at] if at in unknowns else rational(rest.given[at])
    equations = [_rational_constants(e) for e in play(rest.change, slots, given)]
    for weights, level in rest.totals:
        total = sum(rational(w) * x for w, x in zip(weights, given, strict=False))
        equations.append(total - rational(level))
    branches = []
    for solution in solve_all(equations, list(unknowns.values())):
        values = {at: solution.get(x, x) for at, x in unknowns.items()}
        fixed = {at: value.evalf(30) for at, value in values.items() if value.is_number}
        if all(value.is_finite for value in fixed.values()):
            dimension = len(unknowns) - len(solution)
            branches.append(
                Branch(list(unknowns), {at: float(x) for at, x in fixed.items()}, dimension)
            )
    return branches


def _rational_constants(expr: Any) -> Any:
    """Numbers such as exp(-1/10) as fractions that are right to many digits."""
    atoms = expr.atoms(sympy.Function, sympy.Pow, sympy.NumberSymbol)
    return expr.xreplace({x: sympy.Rational(x.evalf(_DIGITS)) for x in atoms if x.is_number})


def fraction_of(system: Any, variable: Any, from_start: bool) -> tuple[Any, Any]:
    """The cancelled numerator and denominator for `system` = [[A, b], [c, d]].

    They come from det(sI - A + bc) = det(sI - A) (1 + c (sI - A)^-1 b), which needs no inverse.
    """
    a, b, c, d = system[:-1, :-1], system[:-1, -1], system[-1, :-1], system[-1, -1]
    under, closed = (characteristic(matrix, variable) for matrix in (a, a - b * c))
    top = (closed - under + d * under) * (variable if from_start else 1)
    return sympy.fraction(sympy.cancel(top / under))


def characteristic(matrix: Any, variable: Any) -> Any:
    exact = DomainMatrix.from_Matrix(matrix)
    coefficients = map(exact.domain.to_sympy, reversed(exact.charpoly()))
    return sympy.Add(*(factor * variable**power for power, factor in enumerate(coefficients)))


def transfer(slots: Slots, system: Tape, from_start: bool) -> Ratio:
    variable = sympy.Dummy()
    matrix = play(system, slots, numbers(slots)).applyfunc(_rational_constants)
    top, under = (sympy.Poly(part, variable) for part in fraction_of(matrix, variable, from_start))
    return Ratio(
        [float(x / under.LC()) for x in top.all_coeffs()],
        [float(x / under.LC()) for x in under.all_coeffs()],
        _roots(top),
        _roots(under),
    )


def _roots(polynomial: Any) -> list[complex]:
    """Factor by factor, so that a repeated root is as accurate as a simple one."""
    return [
        complex(root)
        for factor, repeats in polynomial.factor_list()[1]
        for root in factor.nroots(n=20, maxsteps=500, cleanup=False) * repeats
    ]
