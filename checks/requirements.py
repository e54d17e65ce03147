"""Whether pyproject.toml tells the truth.

    python checks/requirements.py [wheels] [lowest]

`wheels`: all that the tests need has a wheel for each platform and each supported Python.
`lowest`: the tests pass with the lowest version that is allowed of each direct requirement.
That environment stays in .platforms/lowest, to run failed tests again.
"""

import itertools
import os
import subprocess
import sys
import tomllib
from pathlib import Path

from _verdicts import same, tally

ROOT = Path(__file__).resolve().parent.parent
PLATFORMS = (
    "x86_64-pc-windows-msvc",
    "x86_64-apple-darwin",
    "aarch64-apple-darwin",
    "x86_64-manylinux_2_28",
    "aarch64-manylinux_2_34",
)
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
PYTHONS = [each.rpartition(" ")[2] for each in PROJECT["classifiers"] if ":: 3." in each]
LOWEST = ROOT / ".platforms" / "lowest"


def uv(*arguments):
    command = [sys.executable, "-m", "uv", "--quiet", "--native-tls", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def resolved(extra, *flags):
    usual = (f"--extra={extra}", "--only-binary=:all:", "--prerelease=disallow", "--no-annotate")
    return uv("pip", "compile", "pyproject.toml", "--no-header", *usual, *flags)


def wheels():
    for platform, python in itertools.product(PLATFORMS, PYTHONS):
        done = resolved("dev", f"--python-platform={platform}", f"--python-version={python}")
        problem = done.stderr if done.returncode else ""
        yield same(f"what has no wheel for {platform}, Python {python}", problem, "")


def lowest():
    python = LOWEST / ("Scripts" if os.name == "nt" else "bin") / "python"
    pins = LOWEST / "pins.txt"
    steps = [
        uv("venv", "--clear", f"--python={sys.executable}", LOWEST),
        resolved("all", "--resolution=lowest-direct", f"--output-file={pins}"),
        # Without bytecode, SymPy's first import would use up a test's budget.
        uv("pip", "install", f"-p{python}", f"-c{pins}", "--compile-bytecode", "-e.[dev]"),
    ]
    problems = "".join(step.stderr for step in steps if step.returncode)
    yield same("what stops the lowest versions from installing", problems, "")
    if not problems:
        print(*pins.read_text().split(), flush=True)
        tests = subprocess.run([python, "-m", "pytest", "-q", "-n", "auto"], cwd=ROOT)
        yield same("the exit status of the tests", tests.returncode, 0)


if __name__ == "__main__":
    parts = {"wheels": wheels, "lowest": lowest}
    sys.exit(tally(parts[name]() for name in sys.argv[1:] or parts))
