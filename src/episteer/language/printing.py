"""An expression as text, with only the brackets that it needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from episteer.language.lowering import OPERATORS, start_name
from episteer.language.spelling import Counters, Speller, affine, spell_name, spell_number
from episteer.model.declarations import Declarations
from episteer.model.expressions import (
    Call,
    Data,
    Expr,
    LongData,
    Loop,
    LoopValue,
    Number,
    Ref,
    Sum,
    Time,
)
from episteer.model.functions import COMPARISONS
from episteer.model.labels import whole_number
from episteer.model.openings import opened_by
from episteer.model.parts import Kind, Series, Variable, total_name

OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGNED, POWER, ATOM = range(9)
LEVELS = {"or": OR, "and": AND, "add": SUM, "sub": SUM, "mul": PRODUCT, "div": PRODUCT}
LEVELS |= {"not": NOT, "neg": SIGNED, "pow": POWER} | dict.fromkeys(COMPARISONS, COMPARISON)
_SIGNS = {function: sign for sign, function in OPERATORS.items()}


def operand_levels(function: str) -> tuple[int, int]:
    """How tightly the two operands of an infix operator must bind to do without brackets."""
    level = LEVELS[function]
    if level == POWER:
        return ATOM, SIGNED
    return level + (level == COMPARISON), level + 1


def stayed_in(model: Declarations, name: str) -> str | None:
    """The state whose stay the let `name` completes, if it is a `leaving(...)`."""
    return next((state for state, let in model.stays.items() if let.name == name), None)


def is_hidden(model: Declarations, variable: Variable) -> bool:
    """Whether `variable` stands for a part of an expression, and has no line of its own."""
    name = variable.name
    owners = (started_by(model, name), stayed_in(model, name), opened_by(model, name))
    return bool(variable.series or any(owners))


def as_window(expr: Call) -> tuple[Expr, ...] | None:
    """The values of `new(flow)` or `new(flow, W)`, if `expr` is one of those."""
    match expr:
        case Call("new", (total,)):
            return (_flows_of(total) or total,)
        case Call("sub", (total, Call("delay", (same, length, Number(0))))) if same == total:
            return None if (flows := _flows_of(total)) is None else (flows, length)
    return None


def _flows_of(total: Expr) -> Expr | None:
    match total:
        case Ref(name=name) if name == total_name(flow := name[len("total(") : -1]):
            return replace(total, name=flow)
        case Sum() if (body := _flows_of(total.body)) is not None:
            return replace(total, body=body)
        case Call("add" | "sub") if None not in (args := [*map(_flows_of, total.args)]):
            return replace(total, args=tuple(filter(None, args)))
    return None


def started_by(model: Declarations, name: str) -> str | None:
    """The variable whose starting value the param `name` holds, if `start(...)` made it."""
    inner = name[len("start(") : -1]
    return inner if start_name(inner) == name and inner in model.by_name else None


def as_label_test(expr: Call, counters: Counters) -> tuple[str, str] | None:
    """The index and the label, if `expr` compares the two as `a == child` does."""
    match expr:
        case Call(function=function, args=(LoopValue(name=name), Number(value=value))):
            counter = counters[name]
            group, at = counter.binding.group, value + counter.ahead
            if function in COMPARISONS and group is not None and at in range(len(group.labels)):
                label = group.labels[int(at)]
                return None if whole_number(label) is not None else (counter.name, label)
    return None


def flat_args(expr: Call) -> tuple[Expr, ...]:
    """The values of a call. An `if` takes in those of an `if` that is its last value."""
    args = expr.args
    while expr.function == "if" and isinstance(args[-1], Call) and args[-1].function == "if":
        args = (*args[:-1], *args[-1].args)
    return args


class Printer:
    """`loops` are those of the statement being written, over which a list or table is laid out.

    If `standalone`, a series is written as lists, and not by the name of its file.
    """

    def __init__(self, model: Declarations, standalone: bool = False) -> None:
        self._model, self._standalone = model.as_written, standalone
        self.speller = Speller(model)
        self.loops: Sequence[Loop] = ()

    def text(self, expr: Expr, counters: Counters, least: int = OR) -> str:
        match expr:
            case Number():
                text = self.number(expr.value)
                level = SIGNED if text[0] == "-" else ATOM
            case Time():
                return "t"
            case Ref():
                return self._ref(expr, counters)
            case LoopValue():
                counter = counters[expr.name]
                name = (
                    counter.name if counter.binding.group is None else f"position({counter.name})"
                )
                text, level = affine([(name, 1)], -counter.ahead), SUM if counter.ahead else ATOM
            case LongData():
                return self._pairs(expr)
            case Data():
                return self._data(expr)
            case Sum():
                counter = self.speller.counter(expr.loop, counters, [expr.body], None)
                body = self.text(expr.body, {**counters, expr.loop.name: counter})
                return f"sum({self.speller.binder(counter)}, {body})"
            case Call() if (window := as_window(expr)) is not None:
                return f"new({', '.join(self.text(part, counters) for part in window)})"
            case Call():
                text, level = self._call(expr, counters), LEVELS.get(expr.function, ATOM)
        return text if level >= least else f"({text})"

    def number(self, value: float) -> str:
        if math.isfinite(value):
            is_pi = value == math.pi and "pi" not in self._model.by_name
            return "pi" if is_pi else spell_number(value)
        name, quotient = ("nan", "(0/0)") if math.isnan(value) else ("inf", "(1/0)")
        return "-" * (value < 0) + (quotient if name in self._model.by_name else name)

    def _ref(self, ref: Ref, counters: Counters) -> str:
        variable = self._model.by_name.get(ref.name)
        if variable is None:
            return spell_name(ref.name)  # a column of data
        pairs = zip(ref.indices, variable.axes, strict=True)
        subscripts = [self.speller.subscript(index, axis, counters) for index, axis in pairs]
        brackets = f"[{', '.join(subscripts)}]" if subscripts else ""
        if variable.kind is Kind.TOTAL:
            return f"total({spell_name(ref.name[len('total(') : -1])}{brackets})"
        if (flow := opened_by(self._model, ref.name)) is not None:
            return f"total({spell_name(flow)}{brackets})"
        if variable.series is not None:
            return self._series(variable.name, variable.series)
        if (state := stayed_in(self._model, ref.name)) is not None:
            return f"leaving({spell_name(state)}{brackets})"
        if (started := started_by(self._model, ref.name)) is not None:
            return f"start({spell_name(started)}{brackets})"
        return spell_name(ref.name) + brackets

    def _series(self, name: str, series: Series) -> str:
        if not self._standalone and (name.endswith(")") or len(series.times) > 4):
            return name
        columns = ([*map(spell_number, x.tolist())] for x in (series.times, series.values))
        lists = ", ".join(nested_list(column, [len(column)]) for column in columns)
        return f"{'steps' if series.held else 'series'}({lists})"

    def _pairs(self, table: LongData) -> str:
        sides = zip(table.labels, (table.rows, table.columns), strict=True)
        lists = [[self.speller.label(labels[at]) for at in side.tolist()] for labels, side in sides]
        lists.append([self.number(value) for value in table.values.tolist()])
        return f"table({', '.join(nested_list(entries, [len(entries)]) for entries in lists)})"

    def _data(self, data: Data) -> str:
        grids = np.ix_(*(np.arange(loop.start, loop.stop) for loop in self.loops))
        bound = {loop.name: grid for loop, grid in zip(self.loops, grids, strict=True)}
        values = data.values[tuple(index.at(bound) for index in data.indices)]  # type: ignore[arg-type, misc]
        shaped = np.broadcast_to(values, [loop.size for loop in self.loops])
        return nested_list([self.number(value) for value in shaped.ravel().tolist()], shaped.shape)

    def _call(self, expr: Call, counters: Counters) -> str:
        function, args = expr.function, expr.args
        if function == "neg":
            return f"-{self.text(args[0], counters, POWER)}"
        if function == "not":
            return f"not {self.text(args[0], counters, SUM)}"
        if (sides := as_label_test(expr, counters)) is not None:
            name, label = sides
            return f"{name} {_SIGNS[function]} {self.speller.label(label)}"
        if function in _SIGNS:
            left, right = operand_levels(function)
            sign = _SIGNS[function] if LEVELS[function] >= PRODUCT else f" {_SIGNS[function]} "
            return self.text(args[0], counters, left) + sign + self.text(args[1], counters, right)
        return f"{function}({', '.join([self.text(arg, counters) for arg in flat_args(expr)])})"


def nested_list(entries: Sequence[str], shape: Sequence[int], indent: str = "    ") -> str:
    """`entries`, which are in row order, as lists within lists. A long row is wrapped."""
    if not shape:
        return entries[0]
    if len(shape) == 1:
        rows = packed([f"{entry}," for entry in entries], 96 - len(indent))
        rows[-1] = rows[-1][:-1]
        if len(rows) == 1 or len(indent) > 4:
            return "[{}]".format(f"\n{indent[3:]}".join(rows))
    else:
        size = len(entries) // shape[0]
        parts = (entries[at : at + size] for at in range(0, len(entries), size))
        rows = [f"{nested_list(part, shape[1:], indent + '    ')}," for part in parts]
        rows[-1] = rows[-1][:-1]
    return "[\n{}\n{}]".format("\n".join(indent + row for row in rows), indent[4:])


def packed(words: Sequence[str], width: int) -> list[str]:
    """`words` on as few lines of `width` as hold them."""
    lines = [words[0]]
    for word in words[1:]:
        if len(lines[-1]) + len(word) < width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines
