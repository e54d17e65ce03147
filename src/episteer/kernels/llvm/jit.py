"""From a module of `code` to functions that Python can call. The only user of llvmlite."""

from __future__ import annotations

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

from episteer import cache as disk
from episteer.errors import UsageError
from episteer.kernels.llvm.code import Module
from episteer.progress import checkpoint
from episteer.version import __version__

# Past this many characters, LLVM's optimiser would take far longer than the runs it speeds up.
_TOO_LARGE_TO_OPTIMISE = 1_500_000
_LARGE_ENOUGH_TO_WAIT_FOR = 150_000
_WIDTHS = (1, 2, 4, 8, 16, 32)

# LLVM's global context is not safe for threads.
_lock = threading.Lock()

# Every exported function takes the job, the workspace and one integer, and gives an integer.
Entry = Callable[[int, int, int], int]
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
    if sys.platform == "win32":
        llvm.load_library_permanently("ucrtbase.dll")
    return llvm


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


class Library:
    """Compiled code, which stays in memory for as long as this object lives."""

    def __init__(self, machine_code: bytes, processor: Processor) -> None:
        llvm = _llvm()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(processor, 0))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        self._engine.finalize_object()

    def entry(self, name: str) -> Entry:
        with _lock:
            return _ENTRY(self._engine.get_function_address(name))


def compile_module(module: Module, vectorise_loops: bool = False) -> Library:
    return _compile(str(module), vectorise_loops, host())


@lru_cache(maxsize=128)
def _compile(source: str, vectorise_loops: bool, processor: Processor) -> Library:
    llvm = _llvm()
    setting = (__version__, llvm.llvm_version_info, llvm.get_process_triple(), processor)
    key = hashlib.sha256(f"{setting}{vectorise_loops}{source}".encode()).hexdigest()

    def build() -> Library:
        with _lock:
            machine_code = disk.fetch(key)
            if machine_code is None:
                machine_code = _translate(source, vectorise_loops, processor)
                disk.store(key, machine_code)
            return Library(machine_code, processor)

    return _interruptibly(build) if len(source) > _LARGE_ENOUGH_TO_WAIT_FOR else build()


def _machine(processor: Processor, effort: int) -> Any:
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(processor.name, processor.features, opt=effort, jit=True)


def _translate(source: str, vectorise_loops: bool, processor: Processor) -> bytes:
    llvm = _llvm()
    effort = 0 if len(source) > _TOO_LARGE_TO_OPTIMISE else 2
    machine = _machine(processor, effort)
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=effort)
    options.loop_vectorization = options.loop_interleaving = vectorise_loops
    options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _interruptibly(build: Callable[[], Library]) -> Library:
    """LLVM cannot be interrupted, but waiting for it can."""
    outcome: list[Library | Exception] = []

    def work() -> None:
        try:
            outcome.append(build())
        except Exception as error:
            outcome.append(error)

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive():
        checkpoint()
        worker.join(0.1)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]
