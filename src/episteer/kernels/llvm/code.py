"""A small typed layer over LLVM's language, so that a solver reads like its textbook form.

A `Value` is a number, an integer or a truth value, either one or a vector of them. Operators
emit instructions; single values and Python numbers spread over a vector's lanes as needed.
No instruction may be reordered or fused unless asked, so every width gives the same bits.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple


class Type:
    """There is one object for each type, since a kernel's every line looks at several."""

    __slots__ = ("element", "suffix", "text", "width")
    element: str
    width: int
    text: str
    suffix: str  # how the names of LLVM's intrinsics spell it

    def __new__(cls, element: str, width: int = 1) -> Type:
        kind = _TYPES.get((element, width))
        if kind is None:
            kind, short = object.__new__(cls), "f64" if element == "double" else element
            kind.element, kind.width = element, width
            kind.text = element if width == 1 else f"<{width} x {element}>"
            kind.suffix = short if width == 1 else f"v{width}{short}"
        return _TYPES.setdefault((element, width), kind)

    def __str__(self) -> str:
        return self.text

    def of(self, element: str) -> Type:
        return Type(element, self.width)


_TYPES: dict[tuple[str, int], Type] = {}
REAL, INTEGER, TRUTH, POINTER = Type("double"), Type("i64"), Type("i1"), Type("ptr")
VOID = Type("void")
ANY_ORDER = " reassoc contract"


def _binary(real: str, integer: str, swap: bool = False) -> Callable[[Value, Operand], Value]:
    def operator(self: Value, other: Operand) -> Value:
        if isinstance(other, Value) and other.type is not self.type:
            left, right = self.code.unify(self, other)
        else:
            left, right = self, self.code.constant(other, self.type)
        if swap:
            left, right = right, left
        kind = left.type
        instruction = real if kind.element == "double" else integer
        result = kind.of("i1") if "cmp" in instruction else kind
        return self.code.emit(result, f"{instruction} {kind.text} {left.text}, {right.text}")

    return operator


class Value:
    __slots__ = ("code", "text", "type")

    def __init__(self, code: Code, kind: Type, text: str) -> None:
        self.code, self.type, self.text = code, kind, text

    def __str__(self) -> str:
        return f"{self.type.text} {self.text}"

    def __bool__(self) -> bool:
        raise TypeError("known only when the kernel runs; use Code.when or Value.choose")

    __add__, __radd__ = _binary("fadd", "add"), _binary("fadd", "add", swap=True)
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __mul__, __rmul__ = _binary("fmul", "mul"), _binary("fmul", "mul", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", "sdiv"), _binary("fdiv", "sdiv", swap=True)
    __and__, __or__, __xor__ = _binary("", "and"), _binary("", "or"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__ = _binary("fcmp olt", "icmp slt"), _binary("fcmp ole", "icmp sle")
    __gt__, __ge__ = _binary("fcmp ogt", "icmp sgt"), _binary("fcmp oge", "icmp sge")
    equals, differs = _binary("fcmp oeq", "icmp eq"), _binary("fcmp une", "icmp ne")
    add_in_any_order = _binary("fadd" + ANY_ORDER, "add")
    times_in_any_order = _binary("fmul" + ANY_ORDER, "mul")

    def __neg__(self) -> Value:
        if self.type.element == "double":
            return self.code.emit(self.type, f"fneg {self}")
        return 0 - self

    def __invert__(self) -> Value:
        return self ^ -1

    def __abs__(self) -> Value:
        return self.intrinsic("fabs")

    def intrinsic(self, name: str, *others: Operand) -> Value:
        args = self.code.unify(self, *others)
        return self.code.call(f"llvm.{name}.{args[0].type.suffix}", args[0].type, *args)

    def times_plus(self, factor: Operand, addend: Operand) -> Value:
        """self * factor + addend, in one rounding where the processor can."""
        return self.intrinsic("fmuladd", factor, addend)

    def at_least(self, other: Operand) -> Value:
        """The larger of the two, and `other` if either is NaN."""
        return (self > other).choose(self, other)

    def at_most(self, other: Operand) -> Value:
        """The smaller of the two, and `other` if either is NaN."""
        return (self < other).choose(self, other)

    def at_least_size_of(self, other: Value) -> Value:
        """The larger of this size and |other|, and NaN if either is. Bits order as sizes do."""
        return self.bits().intrinsic("smax", abs(other).bits()).from_bits()

    def is_nan(self) -> Value:
        return self.differs(self)

    def choose(self, if_true: Operand, if_false: Operand) -> Value:
        first, second = self.code.unify(if_true, if_false, width=self.type.width)
        return self.code.emit(first.type, f"select {self}, {first}, {second}")

    def _cast(self, instruction: str, kind: Type) -> Value:
        return self.code.emit(kind, f"{instruction} {self} to {kind}")

    def to_real(self) -> Value:
        if self.type.element == "i1":
            return self.choose(1.0, 0.0)
        return self._cast("sitofp", self.type.of("double"))

    def to_integer(self) -> Value:
        return self._cast("zext" if self.type.element == "i1" else "fptosi", self.type.of("i64"))

    def bits(self) -> Value:
        return self._cast("bitcast", self.type.of("i64"))

    def from_bits(self) -> Value:
        return self._cast("bitcast", self.type.of("double"))

    def looked_up(self, entries: Collection[int]) -> Value:
        """The entry at this place."""
        listed = ", ".join(f"i64 {entry}" for entry in entries)
        name = self.code.module.constant(f"[{len(entries)} x i64] [{listed}]")
        return Array(Value(self.code, POINTER, name), INTEGER)[self]

    def lane(self, lane: Position) -> Value:
        if self.type.width == 1:
            return self
        position = self.code.constant(lane, INTEGER)
        return self.code.emit(Type(self.type.element), f"extractelement {self}, {position}")

    def with_lane(self, lane: Position, value: Value) -> Value:
        if self.type.width == 1:
            return value
        position = self.code.constant(lane, INTEGER)
        return self.code.emit(self.type, f"insertelement {self}, {value}, {position}")

    def lane_set(self) -> Value:
        """A vector of truths as an integer with one bit a lane."""
        width = self.type.width
        packed = self if width == 1 else self._cast("bitcast", Type(f"i{width}"))
        return packed._cast("zext", INTEGER)

    def any(self) -> Value:
        if self.type.width == 1:
            return self
        return self.code.call(f"llvm.vector.reduce.or.{self.type.suffix}", TRUTH, self)

    def count(self) -> Value:
        return self.lane_set().intrinsic("ctpop")


Operand = Value | float
Position = Value | int


class Array:
    """Memory read as items of one type, `stride` numbers apart."""

    def __init__(self, pointer: Value, item: Type, stride: int | None = None) -> None:
        self.pointer, self.item = pointer, item
        self.stride = item.width if stride is None else stride

    def _address(self, numbers: Position) -> Value:
        pointer = self.pointer
        if isinstance(numbers, int) and numbers == 0:
            return pointer
        offset = numbers if isinstance(numbers, Value) else f"i64 {int(numbers)}"
        return pointer.code.emit(
            POINTER, f"getelementptr inbounds i64, ptr {pointer.text}, {offset}"
        )

    def _item_address(self, at: Position) -> Value:
        return self._address(at if self.stride == 1 else at * self.stride)

    def __getitem__(self, at: Position) -> Value:
        address = self._item_address(at)
        return self.pointer.code.emit(
            self.item, f"load {self.item.text}, ptr {address.text}, align 8"
        )

    def __setitem__(self, at: Position, value: Operand) -> None:
        code = self.pointer.code
        code.line(f"store {code.constant(value, self.item)}, {self._item_address(at)}, align 8")

    def reread(self, at: Position) -> Value:
        """Load here and now, so that the item takes up no register in the meantime."""
        address = self._item_address(at)
        return self.pointer.code.emit(self.item, f"load volatile {self.item}, {address}, align 8")

    def get(self) -> Value:
        return self[0]

    def set(self, value: Operand, where: Value | None = None) -> None:
        """Set the first item, in the lanes of `where` if that is given."""
        if where is not None:
            value = where.choose(self.pointer.code.constant(value, self.item), self[0])
        self[0] = value

    def after(self, items: Position) -> Array:
        return Array(self._item_address(items), self.item, self.stride)

    def lane(self, lane: Position) -> Array:
        """One lane of each item."""
        return Array(self._address(lane), Type(self.item.element), self.stride)

    def windows(self, width: int) -> Array:
        """Item i is the vector of `width` numbers that starts at number i."""
        return Array(self.pointer, Type(self.item.element, width), 1)

    def store_only(self, at: Position, value: Value, where: Value) -> None:
        """Store some lanes without touching the memory of the others."""
        code = self.pointer.code
        if self.item.width == 1:
            with code.when(where):
                self[at] = value
            return
        args = code.constant(value, self.item), self._item_address(at)
        name = f"llvm.masked.store.{self.item.suffix}.p0"
        code.call(name, VOID, *args, Value(code, Type("i32"), "8"), where)

    def prefetch(self, at: Position) -> None:
        """Hint that this item will soon be written. It need not exist."""
        code = self.pointer.code
        offset = code.constant(at * self.stride, INTEGER)
        address = code.emit(POINTER, f"getelementptr i64, {self.pointer}, {offset}")
        writing_nearby_data = (Value(code, Type("i32"), flag) for flag in "131")
        code.call("llvm.prefetch.p0", VOID, address, *writing_nearby_data)

    def fetch_add(self, amount: Position) -> Value:
        """Add to the first item as one step among threads, and give what it was."""
        code = self.pointer.code
        added = code.constant(amount, INTEGER)
        return code.emit(INTEGER, f"atomicrmw add {self.pointer}, {added} monotonic")


class Exit:
    """The way out of a `Code.forever` loop."""

    def __init__(self, code: Code, label: str) -> None:
        self._code, self._label, self._start = code, label, len(code.lines) - 1

    def leave_if(self, condition: Value) -> None:
        stay = self._code.label()
        self._code.exits[len(self._code.lines)] = self._start
        self._code.line(f"br {condition}, label %{self._label}, label %{stay}\n{stay}:")


class Function(NamedTuple):
    name: str
    signature: str
    body: str
    exported: bool = False


class Code:
    """The body of one function. Pointer arguments must not reach the same memory."""

    def __init__(self, module: Module, head: Function, params: Sequence[Type]) -> None:
        self.module, self.name, self._head = module, head.name, head
        self.args = [Value(self, kind, f"%a{number}") for number, kind in enumerate(params)]
        self.lines: list[str] = []
        self.cells: dict[str, Type] = {}
        self.types: dict[str, Type] = {}
        # By line: the last line of the branch or loop that starts there, and the first line of
        # the loop that is left there, which is -1 for the whole function.
        self.blocks: dict[int, int] = {}
        self.exits: dict[int, int] = {}
        self._names = 0

    def finished(self) -> Function:
        cells = [f"{name} = alloca {kind}, align 8" for name, kind in self.cells.items()]
        return self._head._replace(body="\n".join([*cells, *self.lines]))

    def line(self, text: str) -> None:
        self.lines.append(text)

    def label(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def emit(self, kind: Type, instruction: str) -> Value:
        self._names += 1
        name = f"%v{self._names}"
        self.lines.append(f"{name} = {instruction}")
        self.types[name] = kind
        return Value(self, kind, name)

    def constant(self, value: Operand, kind: Type) -> Value:
        """`value` as a `kind`: a Python number written out, or a single value spread."""
        if isinstance(value, Value):
            if value.type is kind:
                return value
            if value.type != Type(kind.element):
                raise TypeError(f"cannot use {value.type} as {kind}")
            first = self.emit(kind, f"insertelement {kind} poison, {value}, i64 0")
            pattern = f"{kind.of('i32')} zeroinitializer"
            return self.emit(kind, f"shufflevector {first}, {kind} poison, {pattern}")
        if kind.element == "double":
            text = "0x" + struct.pack(">d", value).hex()
        else:
            text = str(bool(value)).lower() if kind.element == "i1" else str(int(value))
        return Value(self, kind, text if kind.width == 1 else f"splat ({kind.element} {text})")

    def counting(self, width: int) -> Value:
        """The vector 0, 1, 2, ..."""
        listed = "<" + ", ".join(f"i64 {lane}" for lane in range(width)) + ">"
        return Value(self, Type("i64", width), listed if width > 1 else "0")

    def table(self, numbers: Sequence[float]) -> Array:
        """Constants to be looked up while the kernel runs."""
        listed = ", ".join(str(self.constant(number, REAL)) for number in numbers)
        name = self.module.constant(f"[{len(numbers)} x double] [{listed}]")
        return Array(Value(self, POINTER, name), REAL)

    def unify(self, *operands: Operand, width: int = 1) -> list[Value]:
        kind = None
        for operand in operands:
            if isinstance(operand, Value) and operand.type is not kind:
                kind, width = operand.type, max(width, operand.type.width)
        if kind is None:
            kind = INTEGER if all(isinstance(operand, int) for operand in operands) else REAL
        if kind.width != width:
            kind = Type(kind.element, width)
        return [self.constant(operand, kind) for operand in operands]

    def call(self, name: str, returns: Type, *args: Value) -> Value:
        if name not in self.module.declared:
            self.module.declare(name, returns, [arg.type for arg in args])
        listed = ", ".join([f"{arg.type.text} {arg.text}" for arg in args])
        instruction = f"call {returns.text} @{name}({listed})"
        if returns is not VOID:
            return self.emit(returns, instruction)
        self.line(instruction)
        return Value(self, VOID, "")

    def give(self, value: Value | None = None) -> None:
        """End the function."""
        self.exits[len(self.lines)] = -1
        self.line("ret void" if value is None else f"ret {value}")

    def fence(self) -> None:
        """Keep LLVM from putting off the stores so far, which would hold on to their registers."""
        self.line('fence syncscope("singlethread") seq_cst')

    def cell(self, initial: Operand, kind: Type | None = None) -> Array:
        """A local variable, which ends up in a register."""
        kind = kind or self.unify(initial)[0].type
        name = "%" + self.label()
        self.cells[name] = kind
        cell = Array(Value(self, POINTER, name), kind)
        cell.set(initial)
        return cell

    @contextmanager
    def when(self, condition: Value, rarely: bool = False) -> Iterator[None]:
        """Run the block if `condition` holds in any lane."""
        body, after = self.label(), self.label()
        weights = ', !prof !{!"branch_weights", i32 1, i32 200}' if rarely else ""
        self.line(f"br {condition.any()}, label %{body}, label %{after}{weights}\n{body}:")
        start = len(self.lines) - 1
        yield
        self.blocks[start] = len(self.lines)
        self.line(f"br label %{after}\n{after}:")

    @contextmanager
    def forever(self) -> Iterator[Exit]:
        top, after = self.label(), self.label()
        self.line(f"br label %{top}\n{top}:")
        start = len(self.lines) - 1
        yield Exit(self, after)
        self.blocks[start] = len(self.lines)
        self.line(f"br label %{top}\n{after}:")

    def loop(self, start: Position, stop: Position, step: int = 1) -> Iterator[Value]:
        """Use in a `for` statement, whose body is emitted once."""
        counter = self.cell(start, INTEGER)
        with self.forever() as loop:
            current = counter.get()
            loop.leave_if(current >= stop)
            yield current
            counter.set(current + step)

    def each(self, start: int, stop: int, unrolled: bool) -> Iterator[Position]:
        """Like `loop`, or the body once for each number if `unrolled`."""
        if unrolled or stop - start <= 1:
            return iter(range(start, stop))
        return self.loop(start, stop)

    def among(self, positions: Sequence[int]) -> Iterator[Value]:
        """Like `loop`, over a list."""
        listed = ", ".join(f"i64 {position}" for position in positions)
        name = self.module.constant(f"[{len(positions)} x i64] [{listed}]")
        for at in self.loop(0, len(positions)):
            yield Array(Value(self, POINTER, name), INTEGER)[at]

    def lanes_of(self, mask: Value) -> Iterator[Position]:
        """Loop over the lanes in which `mask` holds."""
        if mask.type.width == 1:
            with self.when(mask):
                yield 0
        else:
            yield from self.members(mask.lane_set())

    def members(self, lane_set: Value) -> Iterator[Value]:
        """Loop over the lanes whose bit is set."""
        remaining = self.cell(lane_set)
        with self.forever() as loop:
            lanes = remaining.get()
            loop.leave_if(lanes.equals(0))
            yield self.call("llvm.cttz.i64", INTEGER, lanes, self.constant(True, TRUTH))
            remaining.set(lanes & (lanes - 1))


class Module:
    def __init__(self) -> None:
        self.functions: dict[str, Code] = {}
        self.declared: dict[str, str] = {}
        self.constants: dict[str, str] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.functions

    def __str__(self) -> str:
        return "\n".join(code.finished().body for code in self.functions.values())

    def constant(self, text: str) -> str:
        return self.constants.setdefault(text, f"@constant{len(self.constants)}")

    def declare(self, name: str, returns: Type, params: Sequence[Type]) -> None:
        if name not in self.declared:
            self.declared[name] = f"declare {returns} @{name}({', '.join(map(str, params))})"

    def function(
        self,
        name: str,
        returns: Type,
        params: Sequence[Type],
        exported: bool = False,
        pure: bool = False,
    ) -> Code:
        """A new function. None is inlined: what should be inline is emitted in place.

        Calls to a `pure` one may be merged, or moved out of loops.
        """
        listed = ", ".join(
            f"{kind}{' noalias' if kind == POINTER else ''} %a{number}"
            for number, kind in enumerate(params)
        )
        signature = f"{returns} @{name}({listed}) noinline nounwind"
        signature += " willreturn memory(none)" * pure
        code = self.functions[name] = Code(self, Function(name, signature, "", exported), params)
        return code


def combine(weights: Sequence[float], values: Sequence[Value]) -> Value:
    """The weighted sum."""
    total = values[0] * weights[0]
    for weight, value in zip(weights[1:], values[1:], strict=True):
        total = value.times_plus(weight, total)
    return total


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """The constant term comes first. It is added last, which keeps Horner's accuracy.

    The others are summed in pairs (Estrin's scheme), so few operations wait for each other.
    """
    terms: list[Operand] = list(coefficients[1:])
    power = x
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [power.times_plus(high, low) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        power = power * power
    return x.times_plus(terms[0], coefficients[0])
