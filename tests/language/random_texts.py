"""Seeded model texts that use the language's harder corners, and a plain reading of any model."""

import os
import random
import re

import numpy as np

from episteer.model.expressions import turns
from episteer.model.parts import SETTABLE
from episteer.model.scalars import Expansion, Floats
from episteer.model.stays import with_stages
from episteer.model.values import starting_values

# Raise EPISTEER_FUZZ for a longer search.
EFFORT = int(os.environ.get("EPISTEER_FUZZ", "1"))

NAMES = (
    *("S", "I", "e", "lambda", "β", "i", "j", "in", "and", "at", "step", "after", "flow", "title"),
    *("min", "sum", "pi", "inf", "range", "time", "e3", "`t`", "`not`", "`a b`", "S_0", "人"),
)
LABELS = (
    ["0", "1", "2"],
    ["5", "6", "7", "8"],
    ["-1", "0", "1"],
    ["child", "adult", '"65+"'],
    ["10", "20", "30"],
    ['"a, b"', '"not"', "k", "2"],
    ["3", "2", "1"],
)
SHAPES = (
    *("({} + {})", "({} - {})", "{}*{}", "{}/(2 + abs({}))", "(-{})", "({})^2", "2^-tanh({})"),
    *("({} - ({} - {}))", "({} < {})", "({} >= {} > {})", "(not {} > {})", "({} and {} or {})"),
    *("if({} > 1, {}, {})", "if({} > 2, {}, {} != 1, {}, 3)", "min({}, {}, {})", "sin({})"),
    *("mod({}, 3)", "log(1 + abs({}), 2)", "clip({}, 0, 2)", "(-2)^2*{}", "sqrt(abs({}))"),
)


def random_text(seed, discrete=None):
    chance = random.Random(seed)
    discrete = chance.random() < 0.3 if discrete is None else discrete
    p, u, z, w, M, A, B, x, mix, move, out = chance.sample(NAMES, 11)
    g, h = chance.choice(LABELS), chance.choice(LABELS)

    def formula(*leaves, depth=2):
        if depth == 0 or chance.random() < 0.2:
            return chance.choice([*leaves, f"{chance.uniform(0.1, 3):.3g}", "1e-7"])
        shape = chance.choice(SHAPES)
        return shape.format(*(formula(*leaves, depth=depth - 1) for _ in range(shape.count("{}"))))

    def numbers(*sizes):
        if not sizes:
            return f"{chance.uniform(-1, 3):.3g}"
        return f"[{', '.join(numbers(*sizes[1:]) for _ in range(sizes[0]))}]"

    first, second, last = g[0], g[1], g[-1]
    shared = (p, u, z, "t", f"{A}[{last}]", f"mean({B})", f"max({A})", f"start({z})")
    own = (*shared, f"{A}[a]", f"{w}[a]", "position(a)", f"(a == {second})")
    equation = "next" if discrete else "deriv"
    lines = [
        f"time {'discrete day step 0.5' if discrete else 'continuous year'}",
        f"group g = {', '.join(g)}",
        f"group h = {', '.join(h)} 'the \"other\"'",
        f"param {p} = {chance.uniform(0.5, 2)} in [-inf, 10] 'a # sign'",
        f"input {u} = 0.5 in [0, 1]",
        chance.choice(
            [
                f"param {w}[g] = {numbers(len(g))}",
                f"param {w}[g] = [{', '.join(formula(p) for _ in g)}]",
                f"param {w}[{first}] = 2\nparam {w}[a in g[{second}..{last}]] = position(a)*{p}",
            ]
        ),
        f"param {M}[a in g, h] = {numbers(len(g), len(h))}*{formula(p, f'{w}[a]', depth=1)}",
        f"state {z} = {formula(p)}",
        f"state {A}[a in g] = {formula(p, z, f'{w}[a]')}",
        f"state {B}[g, h] = {numbers(len(g), len(h))}",
        f"state {x}[k2 in 1..4] = k2/3",
        f"let {mix}[a in g] = sum(b in h, {formula(f'{M}[a, b]', f'{B}[a, b]', 'position(b)')})",
        f"flow {move}[a in g, b in h]: {A}[a] -> {B}[a, b] = {formula(*own, f'{mix}[a]')}",
        f"flow [a in g[{second}..{last}]]: 2 {A}[a] -> 0.5 {A}[a - 1] = {formula(*own)}",
        f"flow [b in h]: {B}[{first}, b] + {A}[{last}] -> = {formula(*shared)}",
        f"flow -> {A}[{first}] = {formula(*shared)}",
        f"flow -> {A}[{first}] = {formula(*shared)}",
        f"{equation} {z} = {formula(*shared, f'{move}[{first}, {h[1]}]', depth=3)}",
        f"{equation} {x}[1] = sum(n in 2..4, n*{x}[n - 1])",
        f"{equation} {x}[n in 2..4] = {x}[6 - n] - sum(m in 1..n, {x}[m]*{formula(*shared, 'm')})",
        f"output {out}[a in g] = {formula(*own, f'total({move}[a, {h[0]}])')}",
        f"at 1, 2*{p}: {z} = {formula(*shared)}, {A}[a in g] = {formula(*own)}",
        f"when {z} > {formula(p)} {chance.choice(['', 'after start'])}: {u} = {formula(*shared)}",
        f"keep [a in g]: {A}[a] <= 5*{p}",
        f"infected {A}",
    ]
    chance.shuffle(lines)
    return "\n".join(lines) + "\n"


class _WithoutHistory(Floats):
    def call(self, function, args):
        return (
            float(np.dot(args, [0.9, 0.3, 0.1][: len(args)]))
            if function == "delay"
            else super().call(function, args)
        )


def meaning(model):
    """All that a model says, as numbers by name, at a point that depends only on the names."""
    model = with_stages(model)
    arrays = starting_values(model).arrays
    found = {}
    for variable in model.variables:
        if variable.kind in SETTABLE:
            found |= zip(variable.elements, arrays[variable.name].ravel().tolist(), strict=True)

    def point(variable):
        if variable.name in arrays:
            return [random.Random(name).uniform(0, 3) for name in variable.elements]
        return None

    plain = Expansion(model, _WithoutHistory(), point, 0.7)
    found |= {f"{name}'": x for name, x in zip(model.states, plain.dynamics(), strict=True)}
    for variable in model.variables:
        if (
            variable.kind not in SETTABLE
            and variable.name not in model.by_row
            and not variable.series
        ):
            found |= zip(variable.elements, plain.variable(variable.name), strict=True)
    for number, event in enumerate(model.events):
        found[f"event {number} {event.timed} {event.fires_at_start}"] = plain.expression(
            event.trigger
        )
        for piece in event.assignments:
            for turn in turns(piece.loops):
                at = [index.at(turn) for index in piece.target.indices]
                found[f"event {number}: {piece.target.name}{at}"] = plain.expression(
                    piece.value, turn
                )
    return found | {f"limit {n}": plain.expression(k.excess) for n, k in enumerate(model.limits)}


def differences(first, second):
    both = ((name, first.get(name), second.get(name)) for name in first | second)
    return [
        (name, a, b)
        for name, a, b in both
        if a is None or b is None or not np.isclose(a, b, rtol=1e-11, atol=1e-12, equal_nan=True)
    ]


def mutated(chance, text, pieces, extras):
    """`text`, cut up by the pattern `pieces`, with a few of them dropped, swapped or replaced."""
    parts = re.findall(pieces, text, re.DOTALL)
    places = [at for at, part in enumerate(parts) if part.strip()]
    for _ in range(chance.choice([1, 1, 1, 2, 4])):
        at, other = chance.choice(places), parts[chance.choice(places)]
        alike = [parts[n] for n in places if _sort(parts[n]) == _sort(parts[at])] or [other]
        extra = chance.choice(extras)
        choices = ["", other, extra, f"{parts[at]} {extra}", *chance.choices(alike, k=4)]
        parts[at] = chance.choice(choices)
    return "".join(parts)


def _sort(part):
    return part[:1].isalpha(), part[:1].isdigit(), part[:1] == "<", part.endswith("/>")
