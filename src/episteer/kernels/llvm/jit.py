"""From a module of `code` to functions that Python can call. The only user of llvmlite."""

from __future__ import annotations

import ctypes
import hashlib
import marshal
import os
import re
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple, Protocol, TypeVar

from episteer import cache as disk
from episteer.errors import UsageError
from episteer.kernels.llvm.code import ANY_ORDER, Function, Module
from episteer.kernels.llvm.splitting import split
from episteer.progress import checkpoint
from episteer.version import __version__

# Sizes in lines of LLVM's language. A large module is split, and compiled in pieces.
_LARGE, _LINES_AT_ONCE = 20_000, 3_000
_SECONDS_TO_OPTIMISE_A_LINE = 5e-5
# What is run more often than this will probably be run very often.
_MOST_DRAFT_RUNS = 2
_WIDTHS = (1, 2, 4, 8, 16, 32)
_GLOBAL = re.compile(r"@([\w.]+)")
_BRIEFLY = ContextVar("briefly", default=False)

T = TypeVar("T")


class Entry(Protocol):
    """An exported function. It keeps its machine code in memory."""

    address: int

    def __call__(self, job: int, workspace: int, number: int, /) -> int: ...


_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class Processor(NamedTuple):
    name: str
    features: str

    @property
    def vector_width(self) -> int:
        """How many numbers one register holds."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def _bind_on_windows(name: str) -> None:
    """It has several C libraries, and LLVM would take the function from the one loaded last.

    Then a later kernel could round otherwise, or free memory from another library's heap.
    """
    if function := getattr(ctypes.CDLL("ucrtbase"), name, None):
        _llvm().add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)


@cache
def host() -> Processor:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(llvm.get_host_cpu_name(), features)


def batch_width() -> int:
    """The number of runs that advance together. Two registers' worth hides their latency."""
    chosen = os.environ.get("EPISTEER_LANES")
    if not chosen:
        return 2 * host().vector_width
    if chosen not in map(str, _WIDTHS):
        raise UsageError(f"EPISTEER_LANES must be one of {_WIDTHS}, not '{chosen}'")
    return int(chosen)


@contextmanager
def briefly() -> Iterator[None]:
    """For a few dozen runs: their code stays a draft until its running time pays for better."""
    token = _BRIEFLY.set(True)
    try:
        yield
    finally:
        _BRIEFLY.reset(token)


class Library:
    """Compiled code, which is freed once this object and all its entries are dropped.

    A `draft` is not optimised: it compiles in a tenth of the time, and gives the same bits.
    """

    def __init__(self, sources: list[str], key: str, setting: _Setting, may_draft: bool) -> None:
        self._sources, self._key, self._setting = sources, key, setting
        self._lines = sum(source.count("\n") for source in sources)
        self._runs, self._seconds = 0, 0.0
        self._improving = threading.Lock()
        # A replaced draft is kept, since a workspace may hold an address in it.
        self._versions: list[_MachineCode] = []
        self._entries: dict[str, Entry] = {}
        self.draft = may_draft and disk.fetch(key) is None
        self._load(optimised=not self.draft)

    def entry(self, name: str) -> Entry:
        entries = self._entries
        if name not in entries:
            entries[name] = self._versions[-1].entry(name)
        return entries[name]

    def count_run(self) -> None:
        self._runs += not _BRIEFLY.get()

    def call(self, name: str, job: int, workspace: int, number: int) -> int:
        """Call an entry. A draft is first optimised if its use so far says that this will pay."""
        if not self.draft:
            return self.entry(name)(job, workspace, number)
        habit = self._runs > _MOST_DRAFT_RUNS and self._lines <= _LARGE
        if habit or self._seconds > self._lines * _SECONDS_TO_OPTIMISE_A_LINE:
            self.optimise()
        began = time.perf_counter()
        outcome = self.entry(name)(job, workspace, number)
        self._seconds += time.perf_counter() - began
        return outcome

    def optimise(self) -> None:
        """Later calls of `entry` give the better code. Other threads go on with the draft."""
        if self.draft and self._improving.acquire(blocking=False):
            try:
                self._load(optimised=True)
                self.draft = False
            finally:
                self._improving.release()

    def _load(self, optimised: bool) -> None:
        key, setting = self._key + "-draft" * (not optimised), self._setting
        stored = disk.fetch(key)
        if stored is None:
            objects = [_shielded(_translate, text, setting, optimised) for text in self._sources]
            disk.store(key, marshal.dumps(objects))
        else:
            objects = marshal.loads(stored)
        self._versions.append(_shielded(_MachineCode, objects, setting.processor))
        self._entries = {}
        if optimised:
            self._sources = []


class _Setting(NamedTuple):
    processor: Processor
    vectorise_loops: bool


_libraries: weakref.WeakValueDictionary[str, Library] = weakref.WeakValueDictionary()


def compile_module(module: Module, vectorise_loops: bool = False, hurry: bool = False) -> Library:
    """The result may be a draft if the module is large, or in a `hurry`."""
    llvm, codes = _llvm(), list(module.functions.values())
    if sys.platform == "win32":
        for name in module.declared.keys() - module.functions.keys():
            _bind_on_windows(name)
    if large := sum(len(code.lines) for code in codes) > _LARGE:
        # What LLVM may reorder would give other bits once optimised.
        parts = [part for code in codes for part in split(code)]
        sources = [text.replace(ANY_ORDER, "") for text in _sources(module, parts)]
    else:
        sources = [_source(module, [code.finished() for code in codes], {})]
    setting = _Setting(host(), vectorise_loops)
    versions = __version__, llvm.llvm_version_info, llvm.get_process_triple()
    key = hashlib.sha256("".join([f"{versions}{setting}", *sources]).encode()).hexdigest()
    may_draft = large or ((hurry or _BRIEFLY.get()) and ANY_ORDER not in sources[0])
    library = _libraries.get(key)
    if library is None:
        library = _libraries[key] = Library(sources, key, setting, may_draft)
    if not may_draft:
        library.optimise()
    return library


def cross_compile(
    module: Module, functions: list[Function], triple: str, processor: str, features: str
) -> bytes:
    """An object file for another kind of machine. `LookupError` if LLVM was built without it."""
    llvm = _llvm()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple(triple)
    except RuntimeError as error:
        raise LookupError(triple) from error
    machine = partial(
        target.create_target_machine, processor, features, reloc="static", codemodel="default"
    )
    return _shielded(_object, _source(module, functions, {}), machine, True, False)


def _sources(module: Module, functions: list[Function]) -> Iterator[str]:
    """A few functions at a time, so that LLVM is never busy for long."""
    others = {function.name: f"declare {function.signature}" for function in functions}
    group: list[Function] = []
    lines = 0
    for function in functions:
        group.append(function._replace(exported=True))
        lines += function.body.count("\n")
        if lines > _LINES_AT_ONCE or function is functions[-1]:
            yield _source(module, group, others)
            group, lines = [], 0


def _source(module: Module, functions: list[Function], others: dict[str, str]) -> str:
    defined = "\n".join(
        f"define {'internal ' * (not each.exported)}{each.signature} {{\n{each.body}\n}}"
        for each in functions
    )
    needed = set(_GLOBAL.findall(defined)) - {each.name for each in functions}
    constants = {name[1:]: text for text, name in module.constants.items()}

    def declaration(name: str) -> str:
        if name in constants:
            return f"@{name} = private constant {constants[name]}"
        # Or the optimiser would swap one function of the C library for another.
        return others.get(name) or module.declared[name] + " nobuiltin" * ("." not in name)

    return "\n".join([*map(declaration, sorted(needed)), defined])


class _MachineCode:
    def __init__(self, objects: list[bytes], processor: Processor) -> None:
        llvm = _llvm()
        context = llvm.create_context()
        empty = llvm.parse_assembly("", context)
        self._engine = llvm.create_mcjit_compiler(empty, _machine(processor, 0))
        # A thread may still be running the code when the process ends.
        weakref.finalize(self, _close, self._engine, context).atexit = False
        for each in objects:
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(each))
        self._engine.finalize_object()

    def entry(self, name: str) -> Entry:
        address = self._engine.get_function_address(name)
        function: Any = _ENTRY(address)
        function.address, function.keeps = address, self
        return function


def _close(*resources: Any) -> None:
    for resource in resources:
        resource.close()


def _machine(processor: Processor, effort: int) -> Any:
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(processor.name, processor.features, opt=effort, jit=True)


def _translate(source: str, setting: _Setting, optimised: bool) -> bytes:
    machine = partial(_machine, setting.processor, 2 if optimised else 0)
    return _object(source, machine, optimised, setting.vectorise_loops)


def _object(
    source: str, new_machine: Callable[[], Any], optimised: bool, vectorise_loops: bool
) -> bytes:
    llvm = _llvm()
    # The global context would keep every constant and type that it has ever seen.
    with (
        llvm.create_context() as context,
        new_machine() as machine,
        llvm.parse_assembly(source, context) as module,
    ):
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        if optimised:
            _run_passes(module, machine, vectorise_loops)
        return machine.emit_object(module)


def _run_passes(module: Any, machine: Any, vectorise_loops: bool) -> None:
    llvm = _llvm()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.loop_interleaving = vectorise_loops
    options.slp_vectorization = options.loop_unrolling = False
    with llvm.create_pass_builder(machine, options) as builder:
        passes = builder.getModulePassManager()
        passes.run(module, builder)
        # In llvmlite, `close` finds the empty method of another base class, and frees nothing.
        llvm.newpassmanagers.NewPassManager._dispose(passes)
        passes.detach()


def _shielded(work: Callable[..., T], *args: Any) -> T:
    """Ctrl-C ends the wait and not the work, which would leave LLVM's objects half handed over.

    Python waits for the thread before it exits, so LLVM is not torn down under it.
    """
    outcome: list[Any] = []
    done = threading.Event()

    def run() -> None:
        try:
            outcome.append(work(*args))
        except Exception as error:
            outcome.append(error)
        finally:
            done.set()

    checkpoint()
    try:
        threading.Thread(target=run, daemon=False).start()
    except RuntimeError:  # no more threads are to be had
        run()
    while not done.wait(0.1):
        checkpoint()
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]
