"""All real solutions of a few polynomial equations, by splitting into cases.

Every step keeps each solution in some case, so the list is complete when it finishes. That is
not so for SymPy's `solve`, which may drop families of solutions without a word.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import sympy

from episteer.errors import UsageError

Solution = dict[Any, Any]


def solve_all(equations: Sequence[Any], unknowns: Sequence[Any]) -> list[Solution]:
    """Each solution gives some unknowns in terms of the others, which are free.

    Unknowns late in the list are the first to be solved for. Other symbols count as generic.
    """
    fractions = [sympy.fraction(sympy.together(equation)) for equation in equations]
    if not all(part.is_polynomial(*unknowns) for pair in fractions for part in pair):
        raise UsageError("the equations are not ratios of polynomials")
    solver = _Solver(list(unknowns))
    cases = solver.cases([top for top, _ in fractions], {}, [under for _, under in fractions])
    kept: list[Solution] = []
    for solution in sorted(cases, key=len):
        if not any(_contains(wider, solution) for wider in kept):
            kept.append(solution)
    return kept


def _contains(wider: Solution, solution: Solution) -> bool:
    return all(sympy.cancel((x - value).xreplace(solution)) == 0 for x, value in wider.items())


class _Solver:
    def __init__(self, unknowns: list[Any]) -> None:
        self._unknowns = unknowns

    def _factors(self, expr: Any) -> list[Any]:
        top = sympy.fraction(sympy.together(expr))[0]
        return [f for f, _ in sympy.factor_list(top)[1] if f.has(*self._unknowns)]

    def cases(
        self, equations: list[Any], known: Solution, nonzero: list[Any], reduced: bool = False
    ) -> Iterator[Solution]:
        nonzero = [sympy.cancel(expr) for expr in nonzero]
        if any(expr == 0 or expr.has(sympy.zoo, sympy.nan) for expr in nonzero):
            return
        nonzero = list(dict.fromkeys(f for expr in nonzero for f in self._factors(expr)))
        remaining = (e for e in map(sympy.cancel, equations) if e != 0)
        choices = [[f for f in self._factors(e) if f not in nonzero] for e in remaining]
        if not all(choices):
            return
        if not choices:
            yield known
            return
        choices.sort(key=self._difficulty)
        first, others = choices[0], [sympy.Mul(*factors) for factors in choices[1:]]
        if len(first) > 1:
            for at, factor in enumerate(first):
                yield from self.cases([factor, *others], known, [*nonzero, *first[:at]], reduced)
        elif (pivot := self._pivot(first[0])) is not None:
            yield from self._eliminate(pivot, first[0], others, known, nonzero, reduced)
        else:
            yield from self._beyond_linear([first[0], *others], known, nonzero, reduced)

    def _difficulty(self, factors: list[Any]) -> tuple[int, int]:
        """First what needs no case, then plain splits, then division, and last the rest."""
        pivot = self._pivot(factors[0]) if len(factors) == 1 else None
        if pivot is None:
            rank = 1 if len(factors) > 1 else 3
        else:
            rank = 2 if sympy.diff(factors[0], pivot).has(*self._unknowns) else 0
        return rank, sum(map(sympy.count_ops, factors))

    def _pivot(self, equation: Any) -> Any:
        linear = [x for x in reversed(self._unknowns) if sympy.degree(equation, x) == 1]
        return min(linear, key=lambda x: sympy.diff(equation, x).has(*self._unknowns), default=None)

    def _eliminate(
        self,
        x: Any,
        equation: Any,
        others: list[Any],
        known: Solution,
        nonzero: list[Any],
        reduced: bool,
    ) -> Iterator[Solution]:
        slope, constant = sympy.Poly(equation, x).all_coeffs()
        step = {x: -constant / slope}
        yield from self.cases(
            [other.xreplace(step) for other in others],
            {**{y: sympy.cancel(value.xreplace(step)) for y, value in known.items()}, **step},
            [slope, *(expr.xreplace(step) for expr in nonzero)],
            reduced,
        )
        if slope.has(*self._unknowns):
            yield from self.cases([slope, constant, *others], known, nonzero, reduced)

    def _beyond_linear(
        self, equations: list[Any], known: Solution, nonzero: list[Any], reduced: bool
    ) -> Iterator[Solution]:
        present = [x for x in self._unknowns if any(e.has(x) for e in equations)]
        for x in present:
            own = [equation for equation in equations if equation.has(x)]
            if len(own) == 1 and not own[0].has(*(y for y in present if y != x)):
                rest = [equation for equation in equations if equation is not own[0]]
                for solution in self.cases(rest, known, nonzero, reduced):
                    for root in _real_roots(own[0], x):
                        yield {y: value.xreplace({x: root}) for y, value in solution.items()} | {
                            x: root
                        }
                return
        if reduced:
            raise UsageError("the equations have no solution in closed form that could be found")
        basis = sympy.groebner(equations, *reversed(present), order="lex")
        yield from self.cases(list(basis.exprs), known, nonzero, reduced=True)


def _real_roots(equation: Any, x: Any) -> list[Any]:
    polynomial = sympy.Poly(equation, x)
    if polynomial.degree() == 2:
        return [root for root in sympy.roots(polynomial) if root.is_real is not False]
    if equation.free_symbols != {x}:
        raise UsageError(f"it needs the roots of a polynomial of degree {polynomial.degree()}")
    return [root.evalf(30) for root in sympy.real_roots(polynomial)]
