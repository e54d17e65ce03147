"""What compiling costs in code, stack and memory, and how it takes Ctrl-C."""

import gc
import os
import subprocess
import sys
import textwrap
import threading
import weakref

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episteer as es
from episteer.kernels.llvm import jit, splitting


def ring(regions):
    return "param b = 0.3\n" + "".join(
        f"state S{k} = 0.99\nstate I{k} = {0.01 * (k == 0)}\nstate R{k} = 0\n"
        f"flow S{k} -> I{k} = b*S{k}*(I{k} + 0.1*I{(k + 1) % regions})\n"
        f"flow I{k} -> R{k} = 0.1*I{k}\n"
        for k in range(regions)
    )


def thresholds(count):
    lines = (f"when x > {k + 0.5}: y = y + {k}\n" for k in range(count))
    return "state x = 0\nstate y = 0\nderiv x = 1\n" + "".join(lines)


@pytest.fixture
def translated(monkeypatch):
    """The texts that LLVM is given, each with whether it was optimised."""
    texts, translate = [], jit._translate

    def recorded(source, setting, optimised):
        texts.append((source, optimised))
        return translate(source, setting, optimised)

    monkeypatch.setenv("EPISTEER_CACHE", "")
    monkeypatch.setattr(jit, "_translate", recorded)
    monkeypatch.setattr(jit, "_libraries", weakref.WeakValueDictionary())
    return texts


def python(script):
    """Run a script in a process of its own, with no cache."""
    command = [sys.executable, "-c", textwrap.dedent(script)]
    options = {"env": os.environ | {"EPISTEER_CACHE": ""}, "capture_output": True, "text": True}
    return subprocess.run(command, timeout=300, check=False, **options)


def calls_made(work):
    """How many functions Python calls, which is its work whatever the machine."""
    count = 0

    def counted(*_):
        nonlocal count
        count += 1

    sys.setprofile(counted)
    try:
        work()
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.parametrize(("text", "size"), [(ring, 50), (thresholds, 25)])
def test_the_work_is_in_proportion_to_the_text(text, size, translated, monkeypatch):
    monkeypatch.setattr(jit, "_LARGE", 0)
    work = []
    for model in (es.parse(text(size)), es.parse(text(4 * size))):
        translated.clear()
        calls = calls_made(lambda model=model: es.simulate(model, times=[1]))
        work.append([calls, sum(source.count("\n") for source, _ in translated)])
    assert (np.divide(work[1], work[0]) < 4.8).all()
    # LLVM's own time is in proportion only as long as no function grows.
    bodies = [body for source, _ in translated for body in source.split("\ndefine")]
    assert max(body.count("\n") for body in bodies) < 3000


def test_a_large_model_is_right(translated):
    def rates(_, y):
        new = 0.3 * y[:300] * (y[300:] + 0.1 * np.roll(y[300:], -1))
        return np.concatenate([-new, new - 0.1 * y[300:]])

    start = np.concatenate([np.full(300, 0.99), 0.01 * (np.arange(300) == 0)])
    theirs = solve_ivp(rates, (0, 40), start, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    run = es.simulate(es.parse(ring(300)), times=[40])
    assert len(translated) > 1
    assert [run[f"I{k}"][0] for k in range(300)] == pytest.approx(theirs[300:], abs=1e-10)


EVERYTHING = """
group g = 0..3
param p = 0.4
state x[a in g] = 1 + a
state y = 1
state z = 0
deriv x[a in g] = -p*x[a]^1.5 + exp(sin(t))*y/(1 + a) + 10^(-y)
deriv y = -p*y*x[1]
deriv z = 1e6*(y - z)
"""


@pytest.mark.parametrize("more", ["", "when y < 0.5: y = 1\nat 2: x[2] = 0.1"])
def test_drafts_and_split_functions_give_the_same_bits(more, translated, monkeypatch):
    def bits(model):
        run = es.simulate(model, until=5)
        return np.append(run["x"], run["z"]).tobytes()

    model = es.parse(EVERYTHING + more)
    first = bits(model)
    assert bits(model) == first
    assert not any(optimised for _, optimised in translated)
    assert bits(model) == first
    assert translated[-1][1]
    monkeypatch.setattr(jit, "_LARGE", 0)
    monkeypatch.setattr(splitting, "_MOST_LINES", 25)
    monkeypatch.setattr(splitting, "_FEWEST_LINES", 2)
    assert bits(es.parse(EVERYTHING + more)) == first


def test_a_long_run_leaves_its_draft_on_the_way(translated, monkeypatch):
    monkeypatch.setattr(jit, "_SECONDS_TO_OPTIMISE_A_LINE", 0.0)
    monkeypatch.setattr("episteer.kernels.kernel._SLICE_OPERATIONS", 10_000)
    model = es.parse("state x = 0\nstate v = 1\nderiv x = v\nderiv v = -x")
    assert es.simulate(model, times=[500])["x"][0] == pytest.approx(np.sin(500), abs=1e-7)
    assert [optimised for _, optimised in translated] == [False, True]


@pytest.mark.slow
def test_thousands_of_flows_run_on_a_small_stack():
    outcome = python("""
    import threading
    import episteer as es

    pairs = [(i, j) for i in range(1, 49) for j in range(1, 49) if i != j]
    lines = ["param k = 0.01", *(f"state X{i} = {i}" for i in range(1, 49))]
    lines += [f"flow X{i} -> X{j} = k*X{i}*exp(-X{j}/{i})/(1 + X{i}/{j})" for i, j in pairs]
    model = es.parse("\\n".join(lines))

    def work():
        batch = es.simulate(model, times=[1], values={"k": [0.01] * 16}, threads=1)
        print(round(sum(batch[f"X{i}"][0, 0] for i in range(1, 49)), 6))

    threading.stack_size(256 * 1024)
    threading.Thread(target=work).start()
    """)
    assert (outcome.returncode, outcome.stdout) == (0, "1176.0\n"), outcome.stderr


def test_machine_code_goes_with_its_model_but_not_under_a_thread(translated):
    model = es.parse("state x = 1\nderiv x = -0.37*x")
    es.simulate(model)
    (library,) = jit._libraries.values()
    entry = library.entry("advance")
    engine = entry.keeps._engine
    del model, library
    gc.collect()
    assert not jit._libraries
    assert not engine.closed
    del entry
    assert engine.closed


def test_threads_compile_run_and_drop_models_side_by_side(translated):
    found = {}

    def work(first):
        for k in range(first, first + 4):
            found[k] = es.simulate(es.parse(f"state x = 0\nderiv x = {k}"), times=[1])["x"][0]
            gc.collect(1)

    threads = [threading.Thread(target=work, args=(first,)) for first in (0, 2, 4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == pytest.approx({k: k for k in range(8)})


@pytest.mark.skipif(sys.platform != "linux", reason="asks the GNU C library for its heap")
def test_compiling_leaves_the_heap_as_it_was():
    outcome = python("""
    import ctypes, gc
    from episteer.kernels.llvm import jit
    from episteer.kernels.llvm.code import INTEGER, POINTER, Module

    class Heap(ctypes.Structure):
        _fields_ = [("before", ctypes.c_int * 7), ("used", ctypes.c_int), ("_", ctypes.c_int * 2)]

    mallinfo = ctypes.CDLL(None).mallinfo
    mallinfo.restype = Heap

    def used_after(numbers):
        for number in numbers:
            module = Module()
            code = module.function("add", INTEGER, [POINTER, POINTER, INTEGER], exported=True)
            code.give(code.args[2] + number)
            assert jit.compile_module(module).entry("add")(0, 0, 1) == number + 1
        gc.collect()
        return mallinfo().used

    first = used_after(range(20))
    print((used_after(range(20, 120)) - first) // 100)
    """)
    assert int(outcome.stdout) < 5000, outcome.stderr


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("step", ["_run_passes", "_machine"])
def test_ctrl_c_while_llvm_works_lets_it_finish_its_piece(step):
    outcome = python(f"""
    import os, signal, threading
    import episteer as es
    from episteer.kernels.llvm import jit

    # A shell that runs the tests in the background has them ignore it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    usual, stopped = jit.{step}, threading.Event()

    def interrupted(*args):
        os.kill(os.getpid(), signal.SIGINT)
        stopped.wait()
        made = usual(*args)
        print("finished", flush=True)
        return made

    jit.{step} = interrupted
    try:
        es.simulate(es.load("sir"), values={{"beta": [0.3, 0.4]}})
    except KeyboardInterrupt:
        stopped.set()
        raise SystemExit(130)
    """)
    assert (outcome.returncode, outcome.stdout, outcome.stderr) == (130, "finished\n", "")
