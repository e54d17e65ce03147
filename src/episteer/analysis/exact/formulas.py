"""The worker's jobs in symbols. Each gives a list of formulas."""

from __future__ import annotations

import math
from typing import Any

import sympy

from episteer.analysis.exact.elimination import solve_all
from episteer.analysis.exact.jobs import characteristic, fraction_of
from episteer.analysis.exact.messages import Formula, Rest, Slots, Tape
from episteer.analysis.exact.playback import evaluated, formula, play, rational, symbols, tidy
from episteer.errors import UsageError
from episteer.formats.latex import escape, name_to_latex

_MOST_GATHERED = 12


def equations(slots: Slots, dynamics: Tape, discrete: bool) -> list[Formula]:
    names = (f"next {name}" if discrete else f"{name}'" for name in slots.names)
    sides = zip(names, play(dynamics, slots, symbols(slots)), strict=False)
    return [formula(name, rf"\text{{{escape(name)}}}", value) for name, value in sides]


def jacobians(slots: Slots, by_states: Tape, by_inputs: Tape) -> list[Formula]:
    """A and B at any states."""
    given = symbols(slots)
    tapes = {"A": by_states, "B": by_inputs}
    return [
        formula(name, name, play(tape, slots, given).applyfunc(tidy))
        for name, tape in tapes.items()
        if tape.shape[1]
    ]


def _fresh(name: str, slots: Slots) -> Any:
    while name in slots.names:
        name += "0"
    return sympy.Symbol(name, positive=True)


def _named_size(value: float, slots: Slots, given: list[Any], otherwise: Any) -> Any:
    """A population size as the param that sets it, or as 0 or 1 if it is that."""
    for size, exact in [*((slots.values[at], given[at]) for at in slots.sizes), (1.0, sympy.S.One)]:
        if value and math.isclose(value, size, rel_tol=1e-12):
            return exact
    return otherwise if value else sympy.S.Zero


def _solutions(slots: Slots, rest: Rest) -> tuple[list[list[Any]], dict[Any, float]]:
    """Each solution as a full list of slots, and the values of the symbols made up for totals."""
    given, made_up = symbols(slots), {}
    for at, value in rest.given.items():
        given[at] = rational(value)
    equations = list(play(rest.change, slots, given))
    for number, (weights, level) in enumerate(rest.totals, 1):
        fresh = _fresh("N" if len(rest.totals) == 1 else f"N{number}", slots)
        made_up[fresh] = level
        total = sum(rational(w) * x for w, x in zip(weights, given, strict=False))
        equations.append(total - _named_size(level, slots, given, fresh))
    unknowns = [given[at] for at in range(slots.states) if at not in rest.given]
    # States that are zero at the point of interest are best left free.
    unknowns.sort(key=lambda x: slots.values[given.index(x)] != 0)
    solved = solve_all(equations, unknowns)
    return [[x.xreplace(solution) for x in given] for solution in solved], made_up


def equilibria(slots: Slots, rest: Rest) -> list[Formula]:
    """The solutions for params in general; special values of the params can have more."""
    moving = [at for at in range(slots.states) if at not in rest.given]
    left = ", ".join(name_to_latex(slots.names[at]) for at in moving)
    name = ", ".join(slots.names[at] for at in moving)
    if len(moving) > 1:
        left, name = f"({left})", f"({name})"
    found, (solutions, made_up) = [], _solutions(slots, rest)
    for solution in solutions:
        if not any(solution[at].is_negative for at in rest.counted):
            values = [tidy(solution[at]) for at in moving]
            found.append(
                formula(name, left, sympy.Tuple(*values) if len(values) > 1 else values[0])
            )
    return found + _totals(slots, rest, made_up, solutions) if found else found


def _totals(
    slots: Slots, rest: Rest, made_up: dict[Any, float], solutions: list[list[Any]]
) -> list[Formula]:
    """What each symbol that was made up for a total stands for."""
    given = symbols(slots)
    return [
        formula(
            symbol.name,
            name_to_latex(symbol.name),
            sum(rational(w) * x for w, x in zip(weights, given, strict=False)),
        )
        for symbol, (weights, _) in zip(made_up, rest.totals, strict=True)
        if any(x.has(symbol) for solution in solutions for x in solution)
    ]


def _point(slots: Slots, rest: Rest | None) -> tuple[list[Any], dict[Any, float]]:
    """The slots' own point: as the equilibrium that it is, or else in its numbers."""
    given = symbols(slots)
    states = list(zip(given, slots.values[: slots.states], strict=False))
    if rest is None:
        return [rational(value) for _, value in states] + given[slots.states :], {}
    free = {x: _named_size(value, slots, given, x) for x, value in states}
    scale = max(abs(value) for _, value in states)
    try:
        solutions, made_up = _solutions(slots, rest)
    except UsageError:
        solutions, made_up = [], {}
    for solution in solutions:
        point = [x.xreplace(free) for x in solution]
        pairs = zip(point, states, strict=False)
        if all(
            abs(evaluated(x, slots, made_up) - value) <= 1e-9 * scale for x, (_, value) in pairs
        ):
            return point, made_up
    return [x.xreplace(free) for x in given], {}


def reproduction(slots: Slots, rest: Rest, new: Tape, slopes: Tape, r0: float) -> list[Formula]:
    point, made_up = _point(slots, rest)
    f = play(new, slots, point).applyfunc(tidy)
    v = (f - play(slopes, slots, point)).applyfunc(lambda entry: tidy(sympy.cancel(entry)))
    entered = [row for row in range(f.rows) if any(f[row, :])]
    matrix = (f[entered, :] * v.LUsolve(sympy.eye(f.rows)[:, entered])).applyfunc(sympy.cancel)
    found = [formula("F", "F", f), formula("V", "V", v)]
    root = _largest_root(matrix)
    if root is None:
        return [*found, formula("K", "K", matrix.applyfunc(tidy))]
    if abs(evaluated(root, slots, made_up) - r0) > 1e-7 * r0:
        raise UsageError("the formula that was found does not give the numerical R0")
    used = {symbol: level for symbol, level in made_up.items() if root.has(symbol)}
    totals = _totals(slots, rest, made_up, [[root]]) if used else []
    return [*found, formula("R0", "R_0", root), *totals]


def _largest_root(matrix: Any) -> Any:
    """The spectral radius of a non-negative matrix, if its eigenvalues need no cube roots."""
    x, roots = sympy.Dummy(), []
    top = sympy.fraction(sympy.together(characteristic(matrix, x)))[0]
    for factor, _ in sympy.factor_list(top)[1]:
        lead, *others = sympy.Poly(factor, x).all_coeffs()
        shares = [sympy.factor(other / lead) for other in others]
        if len(shares) == 1 and shares[0] != 0:
            roots.append(-shares[0])
        elif len(shares) == 2 and shares[0] == 0:
            roots.append(sympy.Pow(-shares[1], sympy.S.Half, evaluate=False))
        elif len(shares) == 2:
            roots.append((-shares[0] + sympy.sqrt(tidy(shares[0] ** 2 - 4 * shares[1]))) / 2)
        elif len(shares) > 2 and not any(shares[:-1]):
            roots.append(sympy.Pow(-shares[-1], sympy.Rational(1, len(shares)), evaluate=False))
        elif len(shares) > 2:
            return None
    return sympy.Max(*roots, evaluate=False) if len(roots) > 1 else (roots or [sympy.S.Zero])[0]


def _gathered(coefficient: Any) -> Any:
    """A long sum often has a short form once the terms with one symbol are put together."""
    symbols = sorted(coefficient.free_symbols, key=str)[:_MOST_GATHERED]
    forms = [sympy.collect(coefficient, symbol, tidy) for symbol in symbols]
    return min([tidy(coefficient), *forms], key=sympy.count_ops)


def _in_powers(polynomial: Any, variable: Any) -> Any:
    """Factored, with each factor in falling powers of `variable`."""
    constant, factors = sympy.factor_list(polynomial)
    parts = (sympy.collect(factor, variable, _gathered) ** repeats for factor, repeats in factors)
    return sympy.Mul(constant, *parts)


def linear_form(
    slots: Slots, rest: Rest | None, by_states: Tape, by_inputs: Tape, letter: str
) -> list[Formula]:
    """A and B at the point, and the polynomial whose roots are the poles."""
    point, variable = _point(slots, rest)[0], _variable(letter, slots)
    a, b = (play(tape, slots, point).applyfunc(tidy) for tape in (by_states, by_inputs))
    top, under = sympy.fraction(sympy.together(characteristic(a, variable)))
    name = f"det({variable}*I - A)"
    poles = formula(name, rf"\det({variable} I - A)", _in_powers(top, variable) / under, variable)
    return [formula("A", "A", a), *([formula("B", "B", b)] if b.cols else []), poles]


def _variable(letter: str, slots: Slots) -> Any:
    return sympy.Symbol(_fresh(letter, slots).name)


def transfer(
    slots: Slots, rest: Rest | None, system: Tape, from_start: bool, letter: str
) -> list[Formula]:
    variable = _variable(letter, slots)
    parts = fraction_of(play(system, slots, _point(slots, rest)[0]), variable, from_start)
    top, under = (_in_powers(part, variable) for part in parts)
    return [formula(f"G({variable})", f"G({variable})", top / under, variable)]
