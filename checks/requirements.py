"""Whether pyproject.toml tells the truth.

    python checks/requirements.py [wheels] [lowest]

`wheels`: every requirement has a wheel for each platform and each supported Python.
`lowest`: the tests pass with the lowest version that is allowed of each direct requirement.
"""

import itertools
import os
import subprocess
import sys
import tempfile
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
# The tools for testing have no bounds, and come in whatever version fits.
TOOLS = [each for each in PROJECT["optional-dependencies"]["dev"] if "episteer" not in each]


def uv(*arguments):
    command = [sys.executable, "-m", "uv", "--quiet", "--native-tls", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def resolved(*flags):
    usual = ("--extra=all", "--only-binary=:all:", "--prerelease=disallow", "--no-annotate")
    return uv("pip", "compile", "pyproject.toml", "--no-header", *usual, *flags)


def wheels():
    for platform, python in itertools.product(PLATFORMS, PYTHONS):
        done = resolved(f"--python-platform={platform}", f"--python-version={python}")
        problem = done.stderr if done.returncode else ""
        yield same(f"what has no wheel for {platform}, Python {python}", problem, "")


def lowest():
    with tempfile.TemporaryDirectory() as folder:
        pins = Path(folder, "lowest.txt")
        python = Path(folder, "venv", "Scripts" if os.name == "nt" else "bin", "python")
        steps = [
            resolved("--resolution=lowest-direct", f"--output-file={pins}"),
            uv("venv", f"--python={sys.executable}", python.parent.parent),
            uv("pip", "install", f"--python={python}", f"--constraint={pins}", "-e.[all]", *TOOLS),
        ]
        problems = "".join(step.stderr for step in steps if step.returncode)
        yield same("what stops the lowest versions from installing", problems, "")
        if not problems:
            direct = "".join(itertools.chain(*PROJECT["optional-dependencies"].values()))
            direct += "".join(PROJECT["dependencies"])
            print(*(x for x in pins.read_text().split() if x.partition("=")[0] in direct))
            tests = subprocess.run([python, "-m", "pytest", "-q", "-n", "auto"], cwd=ROOT)
            yield same("the exit status of the tests", tests.returncode, 0)


if __name__ == "__main__":
    parts = {"wheels": wheels, "lowest": lowest}
    sys.exit(tally(parts[name]() for name in sys.argv[1:] or parts))
