"""The main job, a fit, the explorer and the engine's tests, on Windows and on ARM64.

    python checks/platforms.py [windows] [arm] [intel-mac] [arm-mac] [--folder FOLDER] [--only JOB]

Windows and ARM are emulated (see `_emulation.py`), in FOLDER, which takes 3 GB. The numbers of each
job in `_jobs.py` must be those of this machine, to its tolerance. Of the Macs only the machine code
is tried: the engine compiles as it would there, and runs on Linux.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import _emulation
from _emulation import ROOT
from _jobs import ENGINE, JOBS
from _verdicts import same, tally


class Platform(NamedTuple):
    python: object
    jobs: list[str]
    tests: list[str]
    flags: tuple[str, ...] = ()


# QEMU takes twenty times as long as this machine, so it gets fewer.
FEW_TESTS = ["simulation/test_published_values.py"]
TESTS = [
    *("kernels/test_solver.py", "kernels/test_stiff.py", "kernels/history"),
    *("simulation/test_switches.py", "simulation/test_traps.py", "simulation/test_failures.py"),
    *("simulation/derivatives/test_closed_forms.py", "simulation/filtering/test_going_on.py"),
    "test_files.py",
]
PLATFORMS = {
    "windows": Platform(_emulation.windows, [*JOBS], [*FEW_TESTS, *TESTS]),
    "arm": Platform(_emulation.arm, [x for x in JOBS if x != "4,830 flows"], FEW_TESTS),
    "intel-mac": Platform(_emulation.native, [*ENGINE], [], ("--mac",)),
    "arm-mac": Platform(_emulation.arm, [*ENGINE], [], ("--mac",)),
}


def run(python, *arguments):
    """In an empty folder, with an empty cache."""
    command, environment = python
    separator = ";" if "WINEPREFIX" in environment else os.pathsep
    with tempfile.TemporaryDirectory() as folder:
        own = {
            "PYTHONPATH": separator.join(str(ROOT / each) for each in ("src", "tests")),
            "EPISTEER_CACHE": str(Path(folder, "cache")),
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONDONTWRITEBYTECODE": "",  # or each emulated process compiles Python anew
        }
        options = {"cwd": folder, "env": os.environ | environment | own, "errors": "replace"}
        return subprocess.run([*command, *arguments], input="", capture_output=True, **options)


def answers(python, jobs, flags=()):
    """After a job that fails, the others go on in a new process."""
    found = {}
    while left := [name for name in jobs if name not in found]:
        done = run(python, ROOT / "checks" / "_jobs.py", *flags, *left)
        lines = done.stdout.splitlines()
        found |= dict(zip(left, map(json.loads, lines), strict=False))
        for name in left[len(lines) :][:1]:
            found[name] = Failure(f"exit status {done.returncode}: {done.stderr[-1500:]}")
    return found


class Failure(str):
    """What a job said as it failed."""


def distance(found, known, size=0.0):
    """The largest difference, as a share of its number or of the largest in that one's list."""
    if isinstance(known, dict) and isinstance(found, dict) and found.keys() == known.keys():
        return max((distance(found[key], known[key]) for key in known), default=0.0)
    if isinstance(known, list) and isinstance(found, list) and len(found) == len(known):
        size = max((abs(each) for each in known if isinstance(each, float)), default=0.0)
        return max(map(distance, found, known, [size] * len(known)), default=0.0)
    if isinstance(known, float) and isinstance(found, float):
        return abs(found - known) / max(size, abs(known), 1e-3)
    return 0.0 if found == known else math.inf


def compare(name, platform, folder, known):
    python, began = platform.python(folder), time.monotonic()
    for job, found in answers(python, platform.jobs, platform.flags).items():
        apart, tolerance = distance(found, known[job]), JOBS[job][0]
        holds = apart <= tolerance and not isinstance(found, Failure)
        what = f"{name}, {job}, {apart:.1g} apart of {tolerance:g} allowed"
        yield same(what, holds or [found], holds or known[job])
    if platform.tests:
        paths = (ROOT / "tests" / each for each in platform.tests)
        tests = run(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *paths)
        print(tests.stdout[-6000:] if tests.returncode else tests.stdout.splitlines()[-1])
        yield same(f"{name}, the exit status of the engine's tests", tests.returncode, 0)
    print(f"{name} took {time.monotonic() - began:.0f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platforms", nargs="*", default=[*PLATFORMS])
    parser.add_argument("--folder", type=Path, default=ROOT / ".platforms")
    parser.add_argument("--only", action="append", choices=JOBS, help="this job, and no tests")
    asked = parser.parse_args()
    if unknown := set(asked.platforms) - PLATFORMS.keys():
        parser.error(f"there is no platform {min(unknown)}")
    if missing := _emulation.missing_tools():
        sys.exit(f"{', '.join(missing)} not found: install wine, wine64, qemu-user and binutils")
    narrowed = {"jobs": asked.only, "tests": []} if asked.only else {}
    chosen = {name: PLATFORMS[name]._replace(**narrowed) for name in asked.platforms}
    needed = {job for platform in chosen.values() for job in platform.jobs}
    known = answers(_emulation.native(), [job for job in JOBS if job in needed])
    return tally(compare(*each, asked.folder.resolve(), known) for each in chosen.items())


if __name__ == "__main__":
    sys.exit(main())
