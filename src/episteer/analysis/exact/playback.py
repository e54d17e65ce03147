"""Tapes played in SymPy, with exact numbers or with symbols, and formulas written out."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter

from episteer.analysis.exact.messages import Formula, Slots, Tape
from episteer.errors import UsageError
from episteer.formats.latex import name_to_latex

_SMOOTH: dict[str, Callable[..., Any]] = {
    "assign": lambda x: x,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "constpow": operator.pow,
    "sq": lambda x: x * x,
    "twice": lambda x: 2 * x,
    "inv": lambda x: 1 / x,
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
}
# These give a whole number that the values at hand decide.
_DECIDED: dict[str, Callable[..., Any]] = {
    "lt": operator.lt,
    "le": operator.le,
    "eq": lambda a, b: float(a) == float(b),
    "ne": lambda a, b: float(a) != float(b),
    "not": lambda a: a.is_zero,
    "and": lambda a, b: not (a.is_zero or b.is_zero),
    "or": lambda a, b: not (a.is_zero and b.is_zero),
    "sign": sympy.sign,
    "floor": sympy.floor,
    "ceil": sympy.ceiling,
}
_LONGEST_FORMULA = 4_000


def rational(value: float) -> Any:
    """The number that was meant: 1/14 for 0.0714285..., and 1/10 for 0.1."""
    simple = Fraction(value).limit_denominator(100_000)
    if abs(float(simple) - value) <= 5e-16 * abs(value):
        return sympy.Rational(simple.numerator, simple.denominator)
    return sympy.Rational(*Fraction(f"{value:.15g}").as_integer_ratio())


def numbers(slots: Slots) -> list[Any]:
    return [rational(value) for value in slots.values]


def symbols(slots: Slots) -> list[Any]:
    """A symbol for each slot. A param that is written in terms of others is spelt out."""
    found = [
        sympy.Symbol(name, positive=True)
        if value > 0 and at >= slots.states
        else sympy.Symbol(name)
        for at, (name, value) in enumerate(zip(slots.names, slots.values, strict=True))
    ]
    for slot, tape in slots.derived.items():
        found[slot] = play(tape, slots, found)[0]
    return found


def play(tape: Tape, slots: Slots, given: Sequence[Any]) -> Any:
    """Each register holds its exact value, and beside it the number that decides conditions."""
    result = sympy.zeros(*tape.shape)
    registers: dict[Any, tuple[Any, Any]] = {}
    for operation, target, operands in tape.steps:
        if operation == "const":
            exact = sympy.pi if operands[0] == float(sympy.pi) else rational(operands[0])
            registers[target] = (exact, sympy.Float(operands[0]))
        elif operation == "input":
            slot = int(operands[0])
            registers[target] = (given[slot], sympy.Float(slots.sides[slot]))
        elif operation == "output":
            result[target] = registers[operands[0]][0]
        else:
            registers[target] = _apply(operation, [registers[operand] for operand in operands])
    return result


def _apply(operation: str, args: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    exact, sides = zip(*args, strict=True)
    if operation in _DECIDED:
        decided = _DECIDED[operation](*sides)
        whole = sympy.Integer(decided if isinstance(decided, sympy.Expr) else int(bool(decided)))
        return whole, whole
    if operation == "if_else_zero":
        return (sympy.S.Zero, sympy.S.Zero) if sides[0].is_zero else args[1]
    if operation in ("fmin", "fmax"):
        return args[bool(sides[0] < sides[1]) == (operation == "fmax")]
    if operation == "fabs":
        return (-exact[0], -sides[0]) if sides[0] < 0 else args[0]
    function = _SMOOTH.get(operation) or getattr(sympy, operation)
    return function(*exact), function(*sides)


def evaluated(expr: Any, slots: Slots, more: dict[Any, float] | None = None) -> complex:
    """The number that a formula gives for the values at hand."""
    values = dict(zip(slots.names, slots.values, strict=True))
    known = {s: sympy.Float(values[s.name]) for s in expr.free_symbols if s.name in values}
    return complex(sympy.N(expr.xreplace(known | (more or {}))))


def tidy(expr: Any) -> Any:
    """The shortest of a few forms."""
    forms = (sympy.factor(expr), expr, sympy.expand(expr))
    return min(forms, key=sympy.count_ops)


def _printer(kind: Any, variable: Any, **settings: Any) -> Any:
    """One that writes sums in falling powers of `variable`, and otherwise what is added first."""

    class Printer(kind):
        def _as_ordered_terms(self, expr: Any, order: Any = None) -> list[Any]:
            return sorted(expr.as_ordered_terms(), key=place)

    def place(term: Any) -> tuple[int, bool]:
        power = 0 if variable is None else term.as_coeff_exponent(variable)[1]
        return -power, term.could_extract_minus_sign()

    return Printer(settings)


def formula(name: str, left: str, value: Any, variable: Any = None) -> Formula:
    """`left` is LaTeX. Long fractions, and tenths and the like, become decimals."""
    fractions = value.atoms(sympy.Rational)
    long = (x for x in fractions if x.q > 1000 or (x.q > 2 and 1000 % x.q == 0))
    value = value.xreplace({number: sympy.Float(number, 6) for number in long})
    shown = value.tolist() if isinstance(value, sympy.MatrixBase) else value
    text = _printer(sympy.StrPrinter, variable, full_prec=False).doprint(shown)
    text = text.replace("**", "^").replace("Max(", "max(")
    if len(text) > _LONGEST_FORMULA:
        raise UsageError(f"the formula for {name} is too long to be of use")
    names = {symbol: name_to_latex(symbol.name) for symbol in value.free_symbols}
    style = {"symbol_names": names, "mat_str": "bmatrix", "mat_delim": "", "ln_notation": True}
    latex = _printer(LatexPrinter, variable, **style).doprint(value)
    return Formula(name, text, f"{left} = {latex}")
