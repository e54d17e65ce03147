"""A model's equations as LaTeX."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

from episteer.dates import calendar_of
from episteer.formats.balances import balances
from episteer.language import printing
from episteer.language.printing import ATOM, LEVELS, OR, POWER, PRODUCT, SIGNED, SUM
from episteer.language.spelling import Counter, Counters, Speller, spell_number
from episteer.model.declarations import Declarations
from episteer.model.expressions import (
    Call,
    Data,
    Expr,
    LongData,
    LoopValue,
    Number,
    Ref,
    Sum,
    Time,
    names_in,
)
from episteer.model.model import Model
from episteer.model.openings import opened_by, opening_of
from episteer.model.parts import Assignment, Event, Kind, Variable, total_name
from episteer.model.stays import mean_of, stage_count

_GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|[tT]heta|eta|iota|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i"
    "|rho|[sS]igma|tau|[uU]psilon|[pP]hi|chi|[pP]si|[oO]mega"
)
_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_INFIX = {"add": "+", "sub": "-", "lt": "<", "le": r"\le", "gt": ">", "ge": r"\ge", "eq": "="}
_INFIX |= {"ne": r"\ne", "and": r"\wedge", "or": r"\vee"}
_FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor", r"\rfloor"), "ceil": (r"\lceil", r"\rceil")}
_COMMANDS = {name: f"\\{name}" for name in ("min", "max", "exp", "sin", "cos", "tan")}
_COMMANDS |= {"sinh": r"\sinh", "cosh": r"\cosh", "tanh": r"\tanh", "log": r"\ln"}
_COMMANDS |= {"asin": r"\arcsin", "acos": r"\arccos", "atan": r"\arctan", "log10": r"\log_{10}"}
_SIGNS = {
    ord(sign): rf"\ensuremath{{{command}}}"
    for sign, command in {"≤": r"\le", "≥": r"\ge", "≈": r"\approx", "−": "-", "₀": "_0"}.items()
}
_BEYOND_PDFLATEX = re.compile("[^\0-ž–—‘’“”„…€→]")
_MOST_LISTED = 12
_LINE_LENGTH = 75

# A term of a sum: whether it is subtracted, and its text.
Signed = tuple[bool, str]


def write_latex(model: Model) -> str:
    """A whole document, which needs only standard packages."""
    typesetter = _Typesetter(model)
    parts = [rf"\section*{{{escape(model.title or model.name)}}}"]
    if lines := [" &= ".join(sides) for sides in typesetter.equations(wrap=True)]:
        parts.append("\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}")
    parts += [*typesetter.remarks(), typesetter.table()]
    preamble = "\\documentclass{article}\n\\usepackage[margin=2cm]{geometry}\n"
    preamble += "\\usepackage{amsmath}\n\\usepackage{longtable}\n\\allowdisplaybreaks\n"
    body = "\n\n".join(parts).translate(_SIGNS)
    return f"{preamble}\\begin{{document}}\n\n{body}\n\n\\end{{document}}\n"


def font_warnings(document: str) -> tuple[str, ...]:
    found = _BEYOND_PDFLATEX.search(document)
    advice = "compile with LuaLaTeX or XeLaTeX, and a font that has it"
    return (f"pdfLaTeX cannot print '{found[0]}'; {advice}",) if found else ()


def equations(model: Model) -> list[str]:
    """The equation of each state, then of each let and output, for math mode."""
    return [" = ".join(sides) for sides in _Typesetter(model).equations(wrap=False)]


def name_to_latex(name: str) -> str:
    r"""`beta1` as `\beta_{1}`, `I[child]` as `I_{\mathrm{child}}`, and so on, for math mode."""
    base, bracket, labels = name.partition("[")
    return _symbol(base, [_word(label) for label in labels[:-1].split(",")] if bracket else [])


def escape(text: str) -> str:
    """`text` for text mode."""
    return "".join(
        _ESCAPES.get(char) or (f"${letter}$" if (letter := _greek_letter(char)) else char)
        for char in " ".join(text.split())
    )


def _greek_letter(char: str) -> str:
    words = unicodedata.name(unicodedata.normalize("NFKC", char)[:1] or " ", "").split()
    if len(words) != 4 or words[0] != "GREEK":
        return ""
    name = words[3].replace("LAMDA", "LAMBDA")
    name = name.lower() if words[1] == "SMALL" else name.capitalize()
    return f"\\{name}" if _GREEK.fullmatch(name) else ""


def _word(word: str) -> str:
    if _GREEK.fullmatch(word):
        return f"\\{word}"
    if len(word) == 1 and (letter := _greek_letter(word)):
        return letter
    if word.isascii() and word.isalnum():
        return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"
    return rf"\text{{{escape(word)}}}"


def _symbol(name: str, subscripts: Sequence[str]) -> str:
    name = unicodedata.normalize("NFKC", name)
    parts = re.fullmatch(rf"({_GREEK.pattern}|[^\W\d_])(?:(\d+)|_([^\W_]+))", name)
    if parts:
        name, subscripts = parts[1], [_word(parts[2] or parts[3]), *subscripts]
    return _word(name) + (f"_{{{','.join(subscripts)}}}" if subscripts else "")


def _number(value: float) -> str:
    if not math.isfinite(value):
        return r"\mathrm{NaN}" if math.isnan(value) else "-" * (value < 0) + r"\infty"
    mantissa, _, exponent = spell_number(value).partition("e")
    if value == math.pi:
        return r"\pi"
    if not exponent:
        return mantissa
    return f"10^{{{exponent}}}" if mantissa == "1" else rf"{mantissa} \cdot 10^{{{exponent}}}"


def _bracketed(text: str) -> str:
    tall = any(command in text for command in (r"\frac", r"\sum", r"\begin"))
    return rf"\left({text}\right)" if tall else f"({text})"


def _joined(terms: Sequence[Signed], wrap: bool) -> str:
    text, length = "", 0
    for minus, term in terms:
        width = len(re.sub(r"\\[a-zA-Z]+|\\,|[{}_^ ]", "", term)) + 3
        if wrap and text and length + width > _LINE_LENGTH:
            text, length = text + " \\\\\n  &\\quad", 0
        text += (" - " if minus else " + ") if text else "-" * minus
        text, length = text + term, length + width
    return text or "0"


class _Formulas:
    def __init__(self, model: Declarations) -> None:
        self._model = model
        self.speller = Speller(model)
        self.at_start = f"({_number(model.start)})"

    def text(self, expr: Expr, counters: Counters, least: int = OR) -> str:
        match expr:
            case Number():
                text = _number(expr.value)
                level = SIGNED if text[0] == "-" else PRODUCT if "^" in text else ATOM
            case Time():
                return "t"
            case Ref():
                return self.ref(expr, counters)
            case LoopValue():
                counter = counters[expr.name]
                text = _word(counter.name)
                text = rf"\operatorname{{position}}({text})" if counter.binding.group else text
                text += f" {-counter.ahead:+}" if counter.ahead else ""
                level = SUM if counter.ahead else ATOM
            case LongData():
                return rf"\text{{a table of {len(expr.values):,} pairs}}"
            case Data():
                return _listed(expr)
            case Sum():
                counter = self.speller.counter(expr.loop, counters, [expr.body], None)
                body = self.text(expr.body, {**counters, expr.loop.name: counter}, PRODUCT)
                text, level = rf"\sum_{{{self.domain(counter)}}} {body}", SUM
            case Call() if (window := printing.as_window(expr)) is not None:
                text, level = _applied("new", [self.text(part, counters) for part in window])
            case Call():
                text, level = self._call(expr, counters)
        return text if level >= least else _bracketed(text)

    def factor(self, expr: Expr, counters: Counters) -> str:
        """`expr` as the last factor of a term, where a sum over a group needs no brackets."""
        negative = isinstance(expr, Number) and expr.value < 0
        if negative or (isinstance(expr, Call) and expr.function == "neg"):
            return _bracketed(self.text(expr, counters))
        return self.text(expr, counters, SUM if isinstance(expr, Sum) else PRODUCT)

    def terms(self, expr: Expr, counters: Counters) -> list[Signed]:
        if not (isinstance(expr, Call) and expr.function in ("add", "sub")) or printing.as_window(
            expr
        ):
            return [(False, self.text(expr, counters, SUM))]
        left, right = expr.args
        return [*self.terms(left, counters), (expr.function == "sub", self.factor(right, counters))]

    def ref(self, ref: Ref, counters: Counters) -> str:
        variable = self._model.by_name.get(ref.name)
        if variable is None:
            return _word(ref.name)  # a column of data
        subscripts = []
        for index, axis in zip(ref.indices, variable.axes, strict=True):
            if index.terms:
                text = self.speller.subscript(index, axis, counters).replace("*", "")
                subscripts.append(re.sub(r"[^\W\d]\w*", lambda name: _word(name[0]), text))
            else:
                subscripts.append(_word(axis.labels[index.offset]))
        if variable.kind is Kind.TOTAL:
            return rf"\operatorname{{total}}({_symbol(ref.name[len('total(') : -1], subscripts)})"
        if (flow := opened_by(self._model, ref.name)) is not None:
            return rf"\operatorname{{total}}({_symbol(flow, subscripts)})"
        if variable.series is not None:
            return rf"z_{{{self._model.series.index(variable) + 1}}}(t)"
        if (state := printing.stayed_in(self._model, ref.name)) is not None:
            return rf"\operatorname{{leaving}}({_symbol(state, subscripts)})"
        started = printing.started_by(self._model, ref.name)
        return _symbol(started or ref.name, subscripts) + self.at_start * bool(started)

    def domain(self, counter: Counter) -> str:
        binding, name = counter.binding, _word(counter.name)
        if (
            binding.whole is not None
            and binding.axis is binding.whole
            and ".." not in binding.axis.name
        ):
            return rf"{name} \in {_word(binding.whole.name)}"
        return rf"{name} = {_word(binding.labels[0])}, \dots, {_word(binding.labels[-1])}"

    def _call(self, expr: Call, counters: Counters) -> tuple[str, int]:
        function, args = expr.function, expr.args
        if (sides := printing.as_label_test(expr, counters)) is not None:
            return f" {_INFIX[function]} ".join(map(_word, sides)), LEVELS[function]
        if function in _INFIX:
            left, right = printing.operand_levels(function)
            first = self.text(args[0], counters, left)
            is_term = right == PRODUCT
            second = (
                self.factor(args[1], counters) if is_term else self.text(args[1], counters, right)
            )
            return f"{first} {_INFIX[function]} {second}", LEVELS[function]
        if function == "mul":
            first, second = self.text(args[0], counters, PRODUCT), self.factor(args[1], counters)
            gap = r" \cdot " if second[0].isdigit() else r" \, "
            return first + gap + second, SUM if isinstance(args[1], Sum) else PRODUCT
        if function == "pow":
            base, exponent = self.text(args[0], counters, ATOM), self.text(args[1], counters)
            return f"{base}^{{{exponent}}}", POWER
        if function in ("neg", "not"):
            sign = "-" if function == "neg" else r"\neg "
            return sign + self.text(args[0], counters, POWER), SIGNED
        if function == "factorial":
            return f"{self.text(args[0], counters, ATOM)}!", POWER
        return _applied(function, [self.text(arg, counters) for arg in printing.flat_args(expr)])


def _applied(function: str, args: Sequence[str]) -> tuple[str, int]:
    if function == "div":
        return rf"\frac{{{args[0]}}}{{{args[1]}}}", POWER
    if function == "sqrt":
        return rf"\sqrt{{{args[0]}}}", ATOM
    if function in _FENCES:
        return rf"\left{_FENCES[function][0]} {args[0]} \right{_FENCES[function][1]}", ATOM
    if function == "if":
        pairs = zip(args[::2], args[1::2], strict=False)
        rows = "".join(rf"{value} & \text{{if }} {test} \\ " for test, value in pairs)
        return rf"\begin{{cases}} {rows}{args[-1]} & \text{{otherwise}} \end{{cases}}", SUM
    command = _COMMANDS.get(function, rf"\operatorname{{{function}}}")
    return command + _bracketed(", ".join(args)), POWER


def _listed(data: Data) -> str:
    values = data.values
    if values.ndim > 2 or max(values.shape, default=1) > (_MOST_LISTED if values.ndim < 2 else 6):
        return r"\text{{a table of ${}$ numbers}}".format(r" \times ".join(map(str, values.shape)))
    rows = [
        [_number(float(f"{x:.6g}")) for x in row] for row in values.reshape(-1, values.shape[-1])
    ]
    if values.ndim < 2:
        return f"({', '.join(rows[0])})"
    return r"\begin{{pmatrix}} {} \end{{pmatrix}}".format(r" \\ ".join(map(" & ".join, rows)))


class _Typesetter:
    def __init__(self, model: Model) -> None:
        self._model = model.as_written
        self._formulas = _Formulas(self._model)

    def equations(self, wrap: bool) -> Iterator[tuple[str, str]]:
        model = self._model
        for state in model.of_kind(Kind.STATE):
            own = [piece for piece in model.equations if piece.target.name == state.name]
            for piece in own:
                left, right = self._sides(piece, wrap)
                yield self._change(left), right
            yield from self._balances(state, wrap, constant=not own)
        used = model.needs(_names_used(model)) | {f.name for f in model.flows if f.loops}
        for variable in model.of_kind(Kind.LET, Kind.FLOW, Kind.OUTPUT):
            if printing.is_hidden(model, variable):
                continue
            if variable.kind is not Kind.FLOW or (
                variable.name in used and variable.name.isidentifier()
            ):
                yield from (self._sides(piece, wrap) for piece in variable.definition)

    def _change(self, state: str) -> str:
        if self._model.dt is None:
            return rf"\frac{{d{state}}}{{dt}}"
        return f"{state}(t + {_number(self._model.dt)})"

    def _for_each(self, counters: Counters) -> str:
        return "".join(rf", \quad {self._formulas.domain(c)}" for c in counters.values())

    def _sides(self, piece: Assignment, wrap: bool = False) -> tuple[str, str]:
        counters = self._formulas.speller.counters(piece.loops, piece.target, [piece.value])
        right = _joined(self._formulas.terms(piece.value, counters), wrap)
        return self._formulas.ref(piece.target, counters), right + self._for_each(counters)

    def _balances(self, state: Variable, wrap: bool, constant: bool) -> Iterator[tuple[str, str]]:
        """What the flows add to `state`, in one equation for each stretch that they treat alike."""
        for balance in balances(self._model, state):
            if balance.gains or constant:
                uses = [rate for _, rate in balance.gains]
                counters = self._formulas.speller.counters(balance.loops, balance.element, uses)
                left = self._formulas.ref(balance.element, counters)
                terms = [(False, left)] if self._model.discrete else []
                for count, rate in balance.gains:
                    scale = "" if abs(count) == 1 else rf"{_number(abs(count))} \cdot "
                    terms.append((count < 0, scale + self._formulas.factor(rate, counters)))
                yield self._change(left), _joined(terms, wrap) + self._for_each(counters)

    def remarks(self) -> Iterator[str]:
        model, formulas = self._model, self._formulas
        if model.clamped:
            names = ", ".join(f"${name_to_latex(name)}$" for name in model.clamped)
            yield f"Held at zero rather than let go below it: {names}."
        if (calendar := calendar_of(model.time_unit)) is not None:
            yield f"$t = 0$ is {calendar.spoken(0.0)}."
        for name, leaving in model.stays.items():
            yield from (self._stay(name, leaving, piece) for piece in leaving.definition)
        for name in (*model.stays, *(flow.name for flow in model.flows)):
            if (param := opening_of(model, name)) is not None:
                what = "The stages of {} start in proportion to" if name in model.stays else ""
                what = what or "The total of {} counts from"
                yield f"{what.format(f'${name_to_latex(name)}$')} ${name_to_latex(param)}$."
        for variable in model.series:
            yield f"${formulas.ref(Ref(variable.name), {})}$ is {escape(variable.name)}."
        yield from map(self._event, model.events)
        for drift in model.drifts:
            name, sd = self._sides(Assignment(drift.target, drift.sd, drift.loops))
            yield rf"$\ln {name}$ is a random walk whose sd after one unit of time is ${sd}$."
        for seen in model.observations:
            noise, _ = _applied(seen.noise, [formulas.text(arg, {}) for arg in seen.args])
            over = "" if seen.over is None else f", over ${formulas.text(seen.over, {})}$"
            yield rf"Observed: ${_word(seen.column)} \sim {noise}${over}."
        for limit in model.limits:
            value, bound = (formulas.text(side, {}, SUM) for side in (limit.value, limit.bound))
            value = _applied(limit.reduction, [value])[0] if limit.at_horizon else value
            yield f"Limit: ${value} {_INFIX['le' if limit.upper else 'ge']} {bound}$."

    def _stay(self, name: str, leaving: Variable, piece: Assignment) -> str:
        counters = self._formulas.speller.counters(piece.loops, piece.target, [piece.value])
        parts = (Ref(name, piece.target.indices), mean_of(piece), piece.target)
        state, mean, flow = (self._formulas.text(part, counters) for part in parts)
        return (
            f"A stay in ${state}$ follows a gamma distribution of shape {stage_count(leaving):g} "
            f"and mean ${mean}{self._for_each(counters)}$; ${flow}$ is the flow that completes it."
        )

    def _event(self, event: Event) -> str:
        def said(words: str, value: Expr | None) -> str:
            return "" if value is None else words.format(self._formulas.text(value, {}))

        opening = said("At $t = {}$" if event.timed else "When ${}$ turns true", event.trigger)
        opening += said(" and then every ${}$", event.period) + said(" up to $t = {}$", event.last)
        opening += said(", after a wait of ${}$", event.wait)
        opening += ", if it has stayed true" * (not event.persistent)
        opening += said(", with priority ${}$", event.priority)
        changes = (r"${} \leftarrow {}$".format(*self._sides(p)) for p in event.assignments)
        return f"{opening}: {'; '.join(changes)}."

    def table(self) -> str:
        rows = []
        for variable in self._model.of_kind(Kind.STATE, Kind.PARAM, Kind.INPUT):
            if printing.started_by(self._model, variable.name) is None:
                for piece in variable.definition:
                    left, right = self._sides(piece)
                    left += self._formulas.at_start * (variable.kind is Kind.STATE)
                    rows.append(f"${left}$ & ${right}$ & {escape(variable.description)} \\\\\n")
        heading = f"Symbol & Value & Meaning (time unit: {escape(self._model.time_unit)})"
        opening = f"\\begin{{longtable}}{{llp{{6.5cm}}}}\n{heading} \\\\\n\\hline\n"
        return f"{opening}{''.join(rows)}\\end{{longtable}}"


def _names_used(model: Declarations) -> set[str]:
    """The names that formulas use, and the flows whose totals they use."""
    names = set().union(*map(names_in, model.expressions()))
    return names | {flow.name for flow in model.flows if total_name(flow.name) in names}
