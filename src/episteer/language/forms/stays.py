"""`stay I = 5 in 3 stages`, and what must hold of its mean and of the flows that complete it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from episteer.errors import ModelError
from episteer.language.declarations import description_of, split_reference
from episteer.language.forms.sizes import Sizes
from episteer.language.lowering import Lowering
from episteer.language.syntax.source import Node
from episteer.model import limits
from episteer.model.arrays import ArrayEvaluator
from episteer.model.checks import positions
from episteer.model.expressions import Call, Number, Ref
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.openings import opening_of
from episteer.model.parts import (
    COMPUTED,
    Assignment,
    Flow,
    Kind,
    Variable,
    leaving_name,
    stages_name,
)
from episteer.model.stays import completes, mean_of, stage_count, stage_speeds, with_stages
from episteer.model.values import starting_values

_SLACK = 1e-6
_TRIALS = 8
Arrays = Mapping[str, np.ndarray]


def declare_stays(lowering: Lowering, statements: Sequence[Node]) -> dict[str, Variable]:
    """The let `leaving(I)` of each stay, with no definition yet."""
    lets: dict[str, Variable] = {}
    for statement in statements:
        node = split_reference(statement.parts[0])[0]
        state, name = lowering.variable(node), leaving_name(lowering.variable(node).name)
        if state.kind is not Kind.STATE:
            message = f"'{state.name}' is declared with '{state.kind}', so it cannot have a stay"
            raise lowering.source.error(node, message, "declare it with 'state'")
        span, note = lowering.source.span(node), description_of(statement)
        lets.setdefault(name, Variable(name, Kind.LET, (), state.axes, None, note, span))
    return lets


def read_stay(
    lowering: Lowering,
    sizes: Sizes,
    statement: Node,
    assign: Callable[[Node, Node], list[Assignment]],
) -> Variable:
    """The let `leaving(I)`, with the pieces that `statement` adds to its definition."""
    target, mean, stages = statement.parts[:3]
    count = sizes.value(stages)
    if not 1 <= count <= limits.MAX_STAGES:
        message = f"a stay has from 1 to {limits.MAX_STAGES:,} stages, not {count:g}"
        hint = "for a stay of a fixed length, use delay" if count > 1 else "1 is a plain flow's"
        raise lowering.source.error(stages, message, hint)
    means = assign(target, mean)
    leaving = lowering.variables[leaving_name(means[0].target.name)]
    if leaving.definition and stage_count(leaving) != count:
        hint = "give all its elements the same number; their means may differ"
        raise lowering.source.error(stages, "this state has another number of stages too", hint)
    pieces = (
        replace(
            piece,
            target=Ref(leaving.name, piece.target.indices),
            value=Call("leaving", (piece.target, piece.value, Number(count)), piece.span),
        )
        for piece in means
    )
    return replace(leaving, definition=(*leaving.definition, *pieces))


def check_stays(model: Model) -> None:
    for name, leaving in model.stays.items():
        if any(equation.target.name == name for equation in model.equations):
            message = f"'{name}' has both a stay and an equation"
            raise ModelError(message, leaving.span, "write the equation as flows")
        if not any(completes(model, flow, name) for flow in model.flows):
            element = f"{name}[a]" if leaving.axes else name
            hint = f"say where they go, as in: flow {element} -> R = leaving({element})"
            raise ModelError(f"no flow out of '{name}' uses leaving({name})", leaving.span, hint)
    if model.stays:
        with_stages(model)
        check_values(model, starting_values(model).arrays, ())


def check_values(model: Model, arrays: Arrays, scheduled: Collection[str]) -> None:
    """Refuse starting values, or schedules, with which a stay would not be as it is declared."""
    arrays = dict(arrays)
    for name in model.stays.keys() - arrays.keys():
        arrays[name] = arrays[stages_name(name)].sum(axis=-2)
    for name, leaving in model.stays.items():
        weights = opening_of(model, name)
        if weights is not None and (arrays[weights] < 0).any():
            message = (
                f"'{weights}' has the weights of the stages of '{name}', so cannot be negative"
            )
            raise ModelError(message, leaving.span)
        if all(array.shape[-1] == 1 for array in arrays.values()):
            _check_mean(model, arrays, name, leaving)
        if not model.memo(("shared", name), partial(_always_shared, model, name)):
            moved = {model.locate(element)[0].name for element in scheduled}
            _check_shares(model, arrays, name, moved | set_by_events(model))


def _check_mean(model: Model, arrays: Arrays, name: str, leaving: Variable) -> None:
    count = stage_count(leaving)
    least = max(stage_speeds(count, model.discrete)) * (model.dt or 0.0)
    evaluator = ArrayEvaluator(model, arrays, at_start=True)
    for piece in leaving.definition:
        mean = mean_of(piece)
        shortest = evaluator.expression(mean, piece.loops).min()
        if not shortest > 0:
            message = f"the mean stay in '{name}' must be positive, not {shortest:g}"
            raise ModelError(message, mean.span or leaving.span, "write how long it lasts")
        if shortest < least * (1 - 1e-12):
            raise ModelError(
                f"each stage takes a step or more, so a stay in {count:g} stages needs a mean "
                f"of at least {least:g}, not {shortest:g}",
                mean.span or leaving.span,
                "use fewer stages, or shorter steps",
            )


def _always_shared(model: Model, name: str) -> bool:
    """Whether the shares add up whatever the params are, as p and 1 - p do."""
    params = {variable.name for variable in model.of_kind(Kind.PARAM)}
    try:
        _check_shares(model, starting_values(model).arrays, name, params)
    except ModelError:
        return False
    return True


def _check_shares(model: Model, arrays: Arrays, name: str, moved: set[str]) -> None:
    """At the start, and at some made-up later moments at which all that can move has moved."""
    random, leaving = np.random.default_rng(0), model.stays[name]
    flows = [flow for flow in model.flows if completes(model, flow, name)]
    used = model.needs((flow.name for flow in flows), (*COMPUTED, Kind.PARAM))
    span = model.by_name[flows[-1].name].span
    for trial in range(_TRIALS):
        known, stale = dict(arrays), set()
        for variable in model.order if trial else ():
            each = variable.name
            if (
                each in used
                and each in arrays
                and (each in moved or variable.kind is not Kind.PARAM)
            ):
                scale = np.where(arrays[each] == 0, 1.0, arrays[each])
                known[each] = scale * random.uniform(0, 2, (*variable.shape, 1))
                stale.add(each)
            elif model.reads[each] & stale and not each.startswith("start("):
                known.pop(each, None)
                stale.add(each)
        time = model.start + trial / (_TRIALS - 1) * (
            (model.until or model.start + 100) - model.start
        )
        amounts = random.uniform(1, 2, (*leaving.shape, 1))
        with_none, with_some = (
            _taken(model, ArrayEvaluator(model, known | {leaving.name: x}, time, True), name, flows)
            for x in (0 * amounts, amounts)
        )
        if (np.abs(with_none) > _SLACK).any():
            hint = f"write the part that is no share of leaving({name}) as a flow of its own"
            raise ModelError(f"a flow adds something to its share of leaving({name})", span, hint)
        shares = with_some / amounts.reshape(-1, 1)
        if (wrong := np.abs(shares - 1) > _SLACK).any():
            at, case = np.argwhere(wrong)[0]
            what = f"leaving({model.by_name[name].elements[at]})"
            total = f"{100 * shares[at, case]:.6g}% of {what}"
            message = f"the flows out of '{name}' share out {total}, not all of it"
            if trial:
                message = f"the shares of {what} add up to 1 at the start, but need not later"
            hint = f"make them add up to 1, as p*leaving({name}) and (1 - p)*leaving({name}) do"
            raise ModelError(message, span, hint)


def _taken(model: Model, evaluator: ArrayEvaluator, name: str, flows: Sequence[Flow]) -> np.ndarray:
    """What `flows` take from each element of the state `name`, with shape (elements, cases)."""
    state, rates = model.by_name[name], [evaluator.variable(flow.name) for flow in flows]
    taken = np.zeros((state.size, max(rate.shape[-1] for rate in rates)))
    for flow, rate in zip(flows, rates, strict=True):
        for term in (term for term in flow.sources if term.state.name == name):
            places = positions(term.state, flow.loops, state.shape)
            np.add.at(taken, places, term.count * rate.reshape(len(places), -1))
    return taken
