"""The main job, a fit, the explorer and the engine's tests, on Windows and on ARM64.

    python checks/platforms.py [windows] [arm] [--folder FOLDER]

Both are emulated (see `_emulation.py`), in FOLDER, which takes 3 GB. Every number in the commands'
JSON must be that of this machine, to the tolerance beside the command.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import _emulation
import numpy as np
from _emulation import ROOT
from _verdicts import same, tally

# As a share of the number, or of the largest in its list. Searches amplify round-off.
RUN, SEARCH = 1e-9, 1e-3
FIT = ["--match", "share*new(onset)=cases", "--match", "H=in_hospital", "--noise", "negbin"]
COMMANDS = {
    "a run": (["simulate", "covid-masks"], ("values", "peaks"), RUN),
    "a sweep": (["sweep", "sir", "--vary", "beta", "--points", "50"], ("summary",), RUN),
    "an analysis": (["analyze", "sir", "--budget", "200"], ("r0", "equilibria"), RUN),
    "a report": (["report", "sir", "--out", "my page.html"], ("plan.cost", "plan.worst"), SEARCH),
    "a fit": (["fit", "outbreak", "simulated-counts", *FIT], ("estimates",), SEARCH),
}
EXPLORER = """
import json
from explorer.serving import example, serving
with serving(".") as server:
    answers = {task: server.answer(task, **example("sir")) for task in ("run", "dynamics")}
print(json.dumps(answers["run"]["rows"] + [sorted(answers["dynamics"])]))
"""
# Its work arrays once overflowed the small stack that Windows gives a thread.
WIDE_MODEL = "until 10\nparam k = 0.01\n" + "".join(
    f"state X{i} = {i}\n"
    + "".join(
        f"flow X{i} -> X{j} = k*X{i}*exp(-X{j}/{i})/(1 + X{i}/{j})\n"
        for j in range(1, 71)
        if j != i
    )
    for i in range(1, 71)
)
COMMANDS["4,830 flows"] = (
    ["sweep", "wide.epi", "--vary", "k=0.01..0.02", "--points", "16"],
    ("summary",),
    1e-7,
)
ENGINE_TESTS = [
    "tests/simulation/test_published_values.py",
    "tests/simulation/test_switches.py",
    "tests/simulation/test_traps.py",
    "tests/simulation/test_failures.py",
    "tests/kernels/test_solver.py",
]
PASTED = """
import json, subprocess, sys
from episteer.shell import command
words = ["my town.epi", "I <= 0.1", "u=0:0.8,65:0", "a&b|c", "integral(u^2)", "C:\\\\a b\\\\"]
words += ['say "hi"', "50%PATH%", "$HOME`x`"]
line = command([sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))", *words])
said = subprocess.run(line, shell=True, capture_output=True, text=True).stdout
print(json.dumps([each for each in words if each not in json.loads(said)]))
"""


class Python:
    def __init__(self, command, environment, folder):
        self._command, self._folder = command, folder
        paths = [str(ROOT / "src"), str(ROOT / "tests")]
        joined = ";".join(paths) if "WINEPREFIX" in environment else os.pathsep.join(paths)
        self._environment = os.environ | environment | {"PYTHONPATH": joined, "EPISTEER_CACHE": ""}

    def run(self, *arguments):
        return subprocess.run(
            [*self._command, *arguments],
            input="",
            capture_output=True,
            text=True,
            cwd=self._folder,
            env=self._environment,
        )

    def answer(self, *arguments):
        done = self.run(*arguments)
        return done.stderr[-1500:] if done.returncode else json.loads(done.stdout)


def agrees(found, known, tolerance):
    if isinstance(known, dict):
        alike = isinstance(found, dict) and found.keys() == known.keys()
        return alike and all(agrees(found[key], known[key], tolerance) for key in known)
    numbers = isinstance(known, list) and all(isinstance(each, float) for each in known)
    if numbers or isinstance(known, float):
        allowed = tolerance * np.abs(known).max(initial=1e-3)
        return np.shape(found) == np.shape(known) and np.allclose(found, known, 0, allowed)
    if isinstance(known, list):
        alike = isinstance(found, list) and len(found) == len(known)
        return alike and all(agrees(*pair, tolerance) for pair in zip(found, known, strict=True))
    return found == known


def picked(answer, keys):
    def pick(part, path):
        first, _, rest = path.partition(".")
        return pick(part[first], rest) if rest else part[first]

    return {key: pick(answer, key) for key in keys} if isinstance(answer, dict) else answer


def compare(name, other, here):
    for what, (words, keys, tolerance) in COMMANDS.items():
        found, known = (
            picked(x.answer("-m", "episteer", *words, "--json"), keys) for x in (other, here)
        )
        holds = isinstance(known, dict) and agrees(found, known, tolerance)
        yield same(f"{name}, {what}, to {tolerance:g}", holds or found, holds or known)
    yield same(f"{name}, the explorer", *(x.answer("-c", EXPLORER) for x in (other, here)))
    yield same(f"{name}, words that a pasted command loses", other.answer("-c", PASTED), [])
    tests = other.run(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", *(str(ROOT / x) for x in ENGINE_TESTS)
    )
    print(tests.stdout[-3000:] if tests.returncode else tests.stdout.splitlines()[-1])
    yield same(f"{name}, the exit status of the engine's tests", tests.returncode, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platforms", nargs="*", default=["windows", "arm"])
    parser.add_argument("--folder", type=Path, default=ROOT / ".platforms")
    asked = parser.parse_args()
    if missing := _emulation.missing_tools():
        sys.exit(f"{', '.join(missing)} not found: install wine, wine64, qemu-user and binutils")
    set_up = {"windows": _emulation.windows, "arm": _emulation.arm}
    with tempfile.TemporaryDirectory() as work:
        Path(work, "wide.epi").write_text(WIDE_MODEL)
        here = Python([sys.executable], {}, work)
        return tally(
            compare(name, Python(*set_up[name](asked.folder.resolve() / name), work), here)
            for name in asked.platforms
        )


if __name__ == "__main__":
    sys.exit(main())
