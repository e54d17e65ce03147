"""What only a real process shows: signals, pipes, encodings and imports."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import episteer as es

EPISTEER = [sys.executable, "-m", "episteer"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
# Says when the work has begun, and then spends minutes in one call that Python cannot interrupt.
STUCK = """
import hashlib
from episteer.cli import main, simulate
def stuck(*_, **__):
    print("begun", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2_000_000_000)
simulate.simulate = stuck
main.main()
"""
ANNOUNCING = """
import sys
from episteer import progress
from episteer.cli import main
with progress.watching(guard=lambda: print("begun", flush=True)):
    main.main()
"""
LONG_RUN = "until 4e6\nstate x = 1\nstate v = 0\nderiv x = v\nderiv v = -x\n"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


def finished(*words, **environment):
    return subprocess.run(words, capture_output=True, timeout=120, env=os.environ | environment)


@posix_only
@pytest.mark.parametrize("script", [ANNOUNCING, STUCK], ids=["in the engine", "in a library"])
def test_ctrl_c_ends_the_work_and_writes_nothing(tmp_path, script):
    (tmp_path / "m.epi").write_text(LONG_RUN)
    words = [sys.executable, "-c", script, "simulate", "m.epi", "--step", "1e5", "--out", "a.csv"]
    with subprocess.Popen(words, cwd=tmp_path, **PIPES) as process:
        try:
            assert process.stdout.readline() == b"begun\n"
            process.send_signal(signal.SIGINT)
            _, said = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130 and said in (b"interrupted\n", b"")
    assert os.listdir(tmp_path) == ["m.epi"]


@posix_only
def test_a_reader_that_leaves_early_causes_no_complaint():
    words = [*EPISTEER, "simulate", "sir", "--step", "0.01", "--json"]
    with subprocess.Popen(words, **PIPES) as process:
        assert process.stdout.read(7) == b'{"time"'
        process.stdout.close()
        assert (process.stderr.read(), process.wait(60)) == (b"", 141)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_an_error():
    with open("/dev/full", "w") as full:
        done = subprocess.run([*EPISTEER, "--help"], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1 and b"space" in done.stderr


def test_a_terminal_that_knows_only_ascii_gets_signs_spelt_out(tmp_path):
    (tmp_path / "m.epi").write_text('state β = 1 "décès"\nkeep β <= 2', encoding="utf-8")
    done = finished(*EPISTEER, "simulate", tmp_path / "m.epi", PYTHONIOENCODING="ascii")
    assert b"The limit beta <= 2 holds" in done.stdout and b"deces" in done.stdout


def test_simulate_imports_no_heavy_library():
    done = finished(sys.executable, "-X", "importtime", *EPISTEER[1:], "simulate", "covid-masks")
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert done.returncode == 0 and "llvmlite" in loaded
    assert not loaded & {"scipy", "sympy", "casadi", "pandas", "matplotlib", "jinja2", "rich"}


def test_the_version():
    assert finished(*EPISTEER, "--version").stdout.split() == [b"episteer", es.__version__.encode()]


@posix_only
def test_ctrl_c_during_the_first_import_is_quiet():
    script = """
import signal, sys
class Pressing:
    def find_spec(self, name, *_):
        if name not in ("episteer", "episteer.version", "episteer.__main__"):
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Pressing())
from episteer.__main__ import main
main()
"""
    done = finished(sys.executable, "-c", script, "--version")
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"")
