"""Explains a run that the kernel refused for a lag, a wait, a period or the memory they take."""

from __future__ import annotations

from episteer.errors import NumericalError, Span
from episteer.kernels.history.refusals import MAX_HISTORY, MAX_REPEATS, MAX_WAITING, Refusal
from episteer.kernels.lowering import drained_states
from episteer.model.expressions import Number
from episteer.model.model import Model


def explain_refusal(model: Model, status: float, moment: str) -> NumericalError | None:
    """None unless `status` is a `Refusal`."""
    if status < min(Refusal):
        return None
    repeated = _only([event.span for event in model.events if event.period is not None])
    waiting = _only([event.span for event in model.events if event.wait is not None])
    delays = [delay.span for delay in model.delays]
    unsure = [d.span for d in model.delays if model.discrete or not isinstance(d.args[1], Number)]
    steps = f", or not a whole number of steps of {model.dt:g}" if model.discrete else ""
    what, span, hint = {
        Refusal.PERIOD: ("the period of an 'every' is not a positive number", repeated, ""),
        Refusal.REPEATS: (
            f"an 'every' has more than {MAX_REPEATS:,} repeats to come, the limit",
            repeated,
            "take a longer period, or write it as a flow",
        ),
        Refusal.WAIT: ("an event's wait is negative or not a number", waiting, ""),
        Refusal.WAITING: (
            f"too many firings of one event are waiting; the limit is {MAX_WAITING:,}, and "
            f"{MAX_HISTORY:,} numbers in them",
            waiting,
            "shorten the wait, or add 'while true'",
        ),
        Refusal.LAG: (
            f"the lag of a delay is negative or not a number{steps}",
            _only(unsure),
            "a run can only look back at values that it had",
        ),
        Refusal.HISTORY: (
            f"the history that the delays need passes the limit of {MAX_HISTORY:,} numbers",
            _only(delays),
            "shorten the lag, delay fewer values, or take longer steps: a looser rtol, or the "
            "method binomial for exact. A lag that changes keeps all history since the start",
        ),
        Refusal.SHARE: (
            "the shares of a delayed flow are negative, or add up to more than all who entered",
            _only(delays),
            "if each one gives rise to several, write that as a count: 'flow -> 2 X = delay(...)'",
        ),
    }[Refusal(int(status))]
    return NumericalError(f"the run fails at {moment}: {what}", span, hint)


def advice_on_delays(model: Model, state: str | None = None) -> str:
    """For a run in which `state`, or any state, may have been overdrawn by a delayed flow."""
    drained = drained_states(model) if model.delays else []
    if not drained or (state is not None and state not in drained):
        return ""
    return (
        f"a delayed flow out of '{state or drained[0]}' also takes those who it supposes entered "
        "before the start; say how many did in a unit of time, as in delay(infection, 5, 0)"
    )


def _only(spans: list[Span | None]) -> Span | None:
    return spans[0] if len(set(spans)) == 1 else None
