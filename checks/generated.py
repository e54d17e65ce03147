"""Hold every claim of `analyze` on seeded epidemics against SciPy runs of the same flows.

Usage: python checks/generated.py OUTSIDE_FOLDER [--models N] [--first SEED] [--r0-only]

It reads nothing from the folder. The long check is `--models 2000`.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import episteer as es
from episteer.analysis.dynamics.system import NotApplicable, system_of
from episteer.analysis.r0.reproduction import reproduction_of

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "analysis"))
from seeded.brute_force import Twin, of_analysis, of_reproduction
from seeded.epidemics import Epidemic

MOST_WITHHELD = 0.05


def claims(seed, r0_only):
    """Every third model is written as equations."""
    epidemic = Epidemic(seed)
    model, twin = es.parse(epidemic.text(equations=seed % 3 == 2)), Twin(epidemic)
    if not r0_only:
        return of_analysis(twin, es.analyze(model, until=400, budget=0))
    try:
        return of_reproduction(twin, reproduction_of(system_of(model)))
    except NotApplicable:
        return of_reproduction(twin, None)


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("outside")
    parser.add_argument("--models", type=int, default=40)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--r0-only", action="store_true")
    options = parser.parse_args()
    made, withheld, wrong = Counter(), Counter(), Counter()
    for count, seed in enumerate(range(options.first, options.first + options.models), 1):
        try:
            found = list(claims(seed, options.r0_only))
        except Exception as error:
            found = [("analysis", repr(error))]
        for claim, fault in found:
            made[claim] += 1
            if fault is None or fault:
                (wrong if fault else withheld)[claim] += 1
                print(f"seed {seed}: {claim}: {fault or 'withheld'}", flush=True)
        if count % 50 == 0:
            totals = (made.total(), withheld.total(), wrong.total())
            print("{} models: {} claims, {} withheld, {} wrong".format(count, *totals), flush=True)
    print("\n| Claim | asked | withheld | disagree |\n|---|---:|---:|---:|")
    for claim, count in made.items():
        print(f"| {claim} | {count} | {withheld[claim]} | {wrong[claim]} |")
    share = withheld.total() / made.total()
    print(f"\n{options.models} models: {wrong.total()} disagreements, {share:.1%} withheld")
    return int(bool(wrong) or share >= MOST_WITHHELD)


if __name__ == "__main__":
    sys.exit(main())
