"""How long a command takes from the shell, beside a bare import of SciPy's solvers."""

import functools
import os
import subprocess
import sys
import tempfile

from _timing import figure, print_machine, print_table, race

IMPORT = 'python -c "import scipy.integrate"'
SIMULATE = [sys.executable, "-m", "episteer", "simulate", "covid-masks"]


def run(words, **environment):
    subprocess.run(words, check=True, capture_output=True, env=os.environ | environment)


def first_run():
    with tempfile.TemporaryDirectory() as empty:
        run(SIMULATE, EPISTEER_CACHE=empty)


def main():
    contestants = {
        IMPORT: functools.partial(run, [sys.executable, "-c", "import scipy.integrate"]),
        "episteer simulate covid-masks": functools.partial(run, SIMULATE),
        "the same, with nothing compiled yet": first_run,
        "episteer --help": functools.partial(run, [sys.executable, "-m", "episteer", "--help"]),
    }
    best, _ = race(contestants, rounds=10)
    rows = [(name, figure(time), f"{time / best[IMPORT]:.2f}") for name, time in best.items()]
    print_machine()
    print_table("From the shell", ("Command", "Seconds", "Against the import"), rows)


if __name__ == "__main__":
    main()
