"""The Taylor coefficients of rates that only add, multiply and divide the states.

A sum's coefficient is the sum of its terms' coefficients, so a mixing matrix is applied once an
order. Only a product or quotient of two changing values needs their earlier coefficients.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import INTEGER, POINTER, VOID, Array, Position, Value
from episteer.kernels.rates import rates_in_place
from episteer.kernels.rewriting import factors_of, over
from episteer.kernels.scope import Bound, Scope
from episteer.kernels.system import Probe, Role, System
from episteer.model.expressions import Call, Expr, Loop, Number, Ref, Sum, call, names_in
from episteer.model.parts import Assignment

_WHOLE_POWERS = (1.0, 2.0, 3.0, 4.0)


class NotArithmeticError(Exception):
    """The rates apply some other function to a value that changes."""


class Recurrences:
    """`system` with a block of its own for each value whose earlier coefficients are needed.

    Those are `remembered`. `products` counts the products and quotients that need them.
    """

    def __init__(self, system: System) -> None:
        self.system = replace(system, blocks={})
        self.changing = set(system.rates)
        self.remembered: set[str] = set()
        self.products = self.functions = 0
        self._named: dict[Probe, Ref] = {}
        needed = system.needs(system.rates.values())
        for block in system.blocks.values():
            is_rate = block.name in system.rates.values()
            computed = block.role is Role.COMPUTED and block.name in needed
            if is_rate or (computed and block.reads & self.changing):
                block = replace(block, pieces=tuple(self._piece(p, is_rate) for p in block.pieces))
                self.changing.add(block.name)
            self.system.blocks[block.name] = block

    def _piece(self, piece: Assignment, is_rate: bool) -> Assignment:
        value = self._split(piece.value, piece.loops)
        return replace(piece, value=call("integrate", value) if is_rate else value)

    def changes(self, expr: Expr) -> bool:
        return not self.changing.isdisjoint(names_in(expr))

    def _split(self, expr: Expr, loops: tuple[Loop, ...]) -> Expr:
        if isinstance(expr, Sum):
            return replace(expr, body=self._split(expr.body, (*loops, expr.loop)))
        if not isinstance(expr, Call) or not self.changes(expr):
            return expr
        function, first, last = expr.function, expr.args[0], expr.args[-1]
        if function in ("add", "sub", "neg") or (function == "if" and not self.changes(first)):
            return Call(function, tuple([self._split(arg, loops) for arg in expr.args]))
        if function in ("mul", "div"):
            return self._product(factors_of(expr), loops)
        if function == "pow" and isinstance(last, Number) and last.value in _WHOLE_POWERS:
            return self._product([("mul", first)] * int(last.value), loops)
        raise NotArithmeticError

    def _product(self, factors: list[tuple[str, Expr]], loops: tuple[Loop, ...]) -> Expr:
        steady = [(how, factor) for how, factor in factors if not self.changes(factor)]
        changing = [(how, self._split(f, loops)) for how, f in factors if self.changes(f)]
        total = changing.pop(0)[1] if changing[0][0] == "mul" else Number(1.0)
        for how, factor in changing:
            self.products += over(call(how, total, factor), loops).size
            if how == "mul":
                total = call(
                    "convolve", self._remember(total, loops), self._remember(factor, loops)
                )
            else:
                total = self._remember(call("divide", total, self._remember(factor, loops)), loops)
        return reduce(lambda product, factor: call(factor[0], product, factor[1]), steady, total)

    def _remember(self, expr: Expr, loops: tuple[Loop, ...]) -> Ref:
        probe = over(expr, loops)
        if not isinstance(expr, Ref) and probe not in self._named:
            ref = probe.ref(f"#series {len(self._named)}")
            if isinstance(expr, Call) and expr.function == "divide":
                expr = call("divide", *expr.args, ref)
            self.system.blocks[ref.name] = Probe(expr, probe.loops).block(ref.name, Role.COMPUTED)
            self._named[probe] = ref
        ref = expr if isinstance(expr, Ref) else self._named[probe]
        self.changing.add(ref.name)
        self.remembered.add(ref.name)
        return ref


def expand(frame: Frame, recurrences: Recurrences, terms: Array, orders: int, unit: Value) -> None:
    """Follow the states in `terms` by `orders` rows of coefficients, with time in `unit`s."""
    layout, count = frame.layout, frame.system.moving
    # In a function, LLVM knows that writing one order cannot change an earlier one.
    params = [POINTER, POINTER, POINTER, POINTER, INTEGER, frame.real]
    callee = Frame(layout, layout.module.function("next_order", VOID, params))
    known, wanted = (Array(pointer, frame.real) for pointer in callee.code.args[2:4])
    scope = _Coefficients(callee, recurrences, known, *callee.code.args[4:])
    scope.remember(orders)
    rates_in_place(scope, callee, known, wanted)
    callee.code.give()
    for order in frame.code.loop(0, orders):
        following, scale = terms.after((order + 1) * count), unit * (1.0 / (order + 1).to_real())
        args = *frame.code.args[:2], terms.pointer, following.pointer, order, scale
        frame.code.call("next_order", VOID, *args)


class _Coefficients(Scope):
    """A scope in which an expression stands for its coefficient of the given `order`.

    A rate is multiplied by `scale`, which makes it the next coefficient of its state.
    """

    def __init__(
        self, frame: Frame, recurrences: Recurrences, terms: Array, order: Value, scale: Value
    ) -> None:
        system = frame.system
        super().__init__(frame, frame.time.get(), terms.after(order * system.moving))
        self._system, self._recurrences = recurrences.system, recurrences
        self._terms, self._order, self._scale = terms, order, scale
        self._steady = Scope(frame, frame.time.get(), terms)
        used = system.needs(system.rates.values()) - recurrences.changing
        self._steady.require(name for name in used if system.blocks[name].role is Role.COMPUTED)
        self._computed = dict(self._steady._computed)

    def remember(self, orders: int) -> None:
        """Compute the remembered blocks, each into a store for `orders` coefficients."""
        blocks = self._system.with_role(Role.COMPUTED)
        sizes = {b.name: b.size for b in blocks if b.name in self._recurrences.remembered}
        self._stores = {n: self._frame.reals(f"series {n}", orders * sizes[n]) for n in sizes}
        into = {name: self._stores[name].after(self._order * sizes[name]) for name in sizes}
        self.require(into, into)

    def value(self, expr: Expr, bound: Bound) -> Value:
        if isinstance(expr, Call) and expr.function == "integrate":
            return self.value(expr.args[0], bound) * self._scale
        if not self._recurrences.changes(expr):
            return self._order.equals(0).choose(self._steady.value(expr, bound), 0.0)
        if not isinstance(expr, Call) or expr.function in ("add", "sub", "neg"):
            return super().value(expr, bound)
        first, second, *rest = expr.args
        match expr.function:
            case "if":
                branches = self.value(second, bound), self.value(rest[0], bound)
                return self._steady.truth(first, bound).choose(*branches)
            case "mul":
                left, right = self.operands(expr, bound)
                return left * right
            case "div":
                return self.value(first, bound) / self._steady.value(second, bound)
            case "convolve":
                return self._convolve(first, second, bound, whole=True)
        # From numerator = divisor * quotient, in which only the quotient's newest term is unknown.
        known = self._convolve(second, rest[0], bound, whole=False)
        return (self.value(first, bound) - known) / self._earlier(second, bound, 0)

    def operands(self, product: Call, bound: Bound) -> tuple[Value, Value]:
        changing, steady = product.args
        return self.value(changing, bound), self._steady.value(steady, bound)

    def _convolve(self, left: Expr, right: Expr, bound: Bound, whole: bool) -> Value:
        """Unless `whole`, without the term that has the newest coefficient of `right`."""
        code, newest = self._code, self._order
        total = code.cell(0.0, self._frame.real)

        def add(order: Position) -> None:
            other = self._earlier(right, bound, newest - order)
            total.set(self._earlier(left, bound, order).times_plus(other, total.get()))

        # The newest coefficients come last, so that the other terms need not wait for them.
        for order in code.loop(1, newest):
            add(order)
        with code.when(newest > 0):
            add(newest)
        if whole:
            add(0)
        return total.get()

    def _earlier(self, ref: Expr, bound: Bound, order: Position) -> Value:
        assert isinstance(ref, Ref)
        block, at = self._system.blocks[ref.name], self.position(ref, bound)
        if block.role is Role.MOVING:
            return self._terms[order * self._system.moving + at + block.offset]
        return self._stores[ref.name][order * block.size + at]
