"""Emits the Taylor coefficients of the solution, one order after another."""

from __future__ import annotations

from collections.abc import Callable, Hashable

from episteer.kernels.frame import Frame
from episteer.kernels.llvm import elementary
from episteer.kernels.llvm.code import INTEGER, POINTER, VOID, Array, Code, Position, Value
from episteer.kernels.methods.recurrences import Recurrences, is_steady
from episteer.kernels.rates import rates_in_place
from episteer.kernels.riders import rider_of
from episteer.kernels.scope import Bound, Scope
from episteer.kernels.system import Role
from episteer.model.expressions import Call, Expr, Number, Ref, Time, call, is_call

__all__ = ["Recurrences", "expand"]

# A batch of a model with at most this much work has its orders written out. A product counts as:
_MOST_WRITTEN_OUT, _WORK_OF_A_PRODUCT = 220, 8
# The root of less than this is taken to be constant. The check on the step's end sees to the rest.
_NEARLY_ZERO = 1e-300


def expand(frame: Frame, recurrences: Recurrences, terms: Array, orders: int, unit: Value) -> None:
    """Follow the states in `terms` by `orders` rows of coefficients, with time in `unit`s."""
    layout, system = frame.layout, frame.system
    work = system.work + _WORK_OF_A_PRODUCT * (recurrences.products + recurrences.functions)
    scalar = layout.unrolled or all(block.size == 1 for block in recurrences.changing)
    repaid = layout.width > 1 and not rider_of(frame).brief
    written_out = orders if repaid and scalar and work <= _MOST_WRITTEN_OUT else 1
    args = *frame.code.args[:2], terms.pointer, unit
    params = [arg.type for arg in args]

    callee = Frame(layout, layout.module.function("first_orders", VOID, params))
    series = _Series(callee, recurrences, orders, keeps=True)
    for known in range(written_out):
        if known:
            callee.code.fence()
        series.follow(known, series.terms.after((known + 1) * system.moving))
    callee.code.give()
    frame.code.call("first_orders", VOID, *args)
    if written_out == orders:
        return
    # With a pointer of its own, LLVM knows that writing one order cannot change an earlier one.
    callee = Frame(layout, layout.module.function("next_order", VOID, [*params, INTEGER, POINTER]))
    order, wanted = callee.code.args[4:]
    _Series(callee, recurrences, orders, keeps=False).follow(order, Array(wanted, frame.real))
    callee.code.give()
    for order in frame.code.loop(1, orders):
        following = terms.after((order + 1) * system.moving)
        frame.code.call("next_order", VOID, *args, order, following.pointer)


class _Series:
    """What the orders share, in a function whose further arguments are the terms and the unit."""

    def __init__(self, frame: Frame, recurrences: Recurrences, orders: int, keeps: bool) -> None:
        self.frame, self.recurrences = frame, recurrences
        self._keeps = keeps
        self._values: dict[Hashable, Value] = {}
        self.terms, self.unit = Array(frame.code.args[2], frame.real), frame.code.args[3]
        self.steady = Scope(frame, frame.time.get(), self.terms)
        self.steady.require(recurrences.steady)
        self.stores = {
            block.name: frame.reals(f"series {block.name}", orders * block.size)
            for block in recurrences.changing
            if block.name in recurrences.remembered
        }

    def factor(self, steady: Expr, bound: Bound) -> Value:
        return self._kept(steady, bound, lambda: self.steady.value(steady, bound))

    def inverse(self, quotient: Expr, divisor: Value, bound: Bound) -> Value:
        return self._kept(quotient, bound, lambda: 1.0 / divisor)

    def _kept(self, key: Hashable, bound: Bound, emit: Callable[[], Value]) -> Value:
        """What all orders but the first have in common. That one is rounded as the rates are."""
        if not self._keeps or not all(isinstance(turn, int) for turn in bound.values()):
            return emit()
        key = key, *bound.items()
        if key not in self._values:
            self._values[key] = emit()
        return self._values[key]

    def follow(self, order: Position, wanted: Array) -> None:
        """From the states' coefficients up to `order`, find the next."""
        rates_in_place(_Coefficients(self, order), self.frame, self.terms, wanted)


class _Coefficients(Scope):
    """A scope in which an expression stands for its coefficient of the given `order`.

    An order that is known only when the kernel runs is at least 1.
    """

    def __init__(self, series: _Series, order: Position) -> None:
        frame, recurrences = series.frame, series.recurrences
        super().__init__(frame, frame.time.get(), series.terms.after(order * frame.system.moving))
        self._system, self._series, self._steady = recurrences.system, series, series.steady
        self._order, self._first = order, isinstance(order, int) and order == 0
        self._number = self._code.constant(order, INTEGER).to_real()
        self._scale = series.unit * (1.0 / (self._number + 1.0))
        self._computed = dict(series.steady._computed)
        for block in recurrences.changing:
            if block.name in series.stores:
                self.require(name for name in block.reads if name not in series.stores)
                self._compute(block, series.stores[block.name].after(order * block.size))

    def value(self, expr: Expr, bound: Bound) -> Value:
        code, steady = self._code, self._steady
        if isinstance(expr, Time) and not self._first:
            return self._number.equals(1.0).choose(self._series.unit, 0.0)
        if not isinstance(expr, Call):
            return super().value(expr, bound)
        first, last = expr.args[0], expr.args[-1]
        match expr.function:
            case "steady":
                return steady.value(first if self._first else Number(0.0), bound)
            case "integrate":
                return self.value(first, bound) * self._scale
            case "slope":
                return self.value(first, bound) * self._number
            case "add" | "sub" if not self._first and is_steady(last):
                return self.value(first, bound)
            case "add" if not self._first and is_call(last, "mul"):
                left, right = self.operands(last, bound)
                return left.times_plus(right, self.value(first, bound))
            case "if":
                branches = self.value(expr.args[1], bound), self.value(last, bound)
                return steady.truth(first, bound).choose(*branches)
            case "mul" | "div":
                left, right = self.operands(expr, bound)
                return left / right if self._first and expr.function == "div" else left * right
            case "convolve":
                newest = self._earlier(first, bound)[0], self._earlier(last, bound)[self._order]
                if self._first:
                    return newest[0] * newest[1]
                return newest[0].times_plus(newest[1], self._convolve(first, last, bound))
            case "divide" | "divide or zero":
                return self._quotient(expr, bound)
            case "chain":
                return code.constant(self._chain(expr, bound), self._frame.real)
        return super().value(expr, bound)

    def operands(self, product: Call, bound: Bound) -> tuple[Value, Value]:
        changing, steady = product.args
        if self._first:
            return self.value(changing, bound), self._steady.value(steady, bound)
        if product.function == "div":
            steady = call("div", 1, steady)
        while isinstance(changing, Call) and changing.function in ("mul", "div"):
            steady = call(changing.function, steady, changing.args[1])
            changing = changing.args[0]
        return self.value(changing, bound), self._series.factor(steady, bound)

    def _quotient(self, expr: Call, bound: Bound) -> Value:
        """From numerator = divisor * quotient, where only the quotient's newest term is unknown."""
        numerator, divisor, quotient = expr.args
        top, bottom = self.value(numerator, bound), self._earlier(divisor, bound)[0]
        if not self._first:
            top -= self._convolve(divisor, quotient, bound)
        if expr.function == "divide or zero":
            bottom = (abs(bottom) < _NEARLY_ZERO).choose(float("inf"), bottom)
        return top / bottom if self._first else top * self._series.inverse(quotient, bottom, bound)

    def _chain(self, expr: Call, bound: Bound) -> Value:
        applied, slope, derivative = expr.args
        assert isinstance(applied, Call)
        argument, *exponent = applied.args
        if self._first:
            u = self.value(argument, bound)
            if exponent and isinstance(exponent[0], Number):
                return elementary.constant_power(u, float(exponent[0].value))
            others = [self._steady.value(arg, bound) for arg in exponent]
            return elementary.apply(applied.function, [u, *others])
        if self._series.recurrences.is_ramp(argument):
            rise = (
                self._earlier(slope, bound)[1] * self._earlier(derivative, bound)[self._order - 1]
            )
        else:
            rise = self._convolve(slope, derivative, bound)
        return rise * (1.0 / self._number)

    def _convolve(self, left: Expr, right: Expr, bound: Bound) -> Value:
        """Without the term that has the newest coefficient of `right`."""
        lefts, rights = self._earlier(left, bound), self._earlier(right, bound)
        # A call keeps written-out text short, and would slow down a loop over a group.
        if isinstance(self._order, int) or bound:
            return _convolution(self._code, lefts, rights, self._order)
        module, real = self._code.module, self._frame.real
        name = f"convolve.{lefts.stride}.{rights.stride}"
        if name not in module:
            callee = module.function(name, real, [POINTER, POINTER, INTEGER])
            given = Array(callee.args[0], real, lefts.stride)
            others = Array(callee.args[1], real, rights.stride)
            callee.give(_convolution(callee, given, others, callee.args[2]))
        return self._code.call(name, real, lefts.pointer, rights.pointer, self._order)

    def _earlier(self, ref: Expr, bound: Bound) -> Array:
        """The coefficients of one element, by order."""
        assert isinstance(ref, Ref)
        block, at = self._system.blocks[ref.name], self.position(ref, bound)
        if block.role is Role.MOVING:
            first, apart = self._series.terms.after(at + block.offset), self._system.moving
        else:
            first, apart = self._series.stores[ref.name].after(at), block.size
        return Array(first.pointer, first.item, first.stride * apart)


def _convolution(code: Code, left: Array, right: Array, newest: Position) -> Value:
    """The latest coefficients come last, so that the other terms need not wait for them."""

    def read(terms: Array, order: Position) -> Value:
        old = isinstance(order, int) and isinstance(newest, int) and order < newest
        return terms.reread(order) if old else terms[order]

    def add(order: Position, total: Value) -> Value:
        return read(left, order).times_plus(read(right, newest - order), total)

    total = code.constant(0.0, left.item)
    if isinstance(newest, int):
        for order in [*range(2, newest), *[1] * (newest > 1), newest]:
            total = add(order, total)
        return total
    running = code.cell(total)
    for each in code.loop(2, newest):
        running.set(add(each, running.get()))
    with code.when(newest > 1):
        running.set(add(1, running.get()))
    return add(newest, running.get())
