"""Compare analyses with published results, and hold those of published models against runs.

Usage: python checks/analysis.py OUTSIDE_FOLDER

The folder holds `matrices/`, `contacts/` and `biomodels/`.
"""

import sys
from pathlib import Path

import numpy as np
from _mixing import POLYMOD, POLYMOD_FINAL_SIZES, by_age

import episteer as es
from episteer.formats.matrix import read_matrix_model


def loggerhead(outside):
    """Crouse, Crowder and Caswell (1987)."""
    model = read_matrix_model(outside / "matrices" / "loggerhead_crouse1987.csv", "discrete")
    growth = es.analyze(model).growth
    values = [1, 1.4007, 5.9955, 115.84, 568.78, 507.37, 587.67]
    yield "loggerhead growth factor", abs(growth.factor - 0.945031), 5e-7
    yield (
        "loggerhead reproductive values",
        np.abs(growth.reproductive_value / values - 1).max(),
        5e-5,
    )


def polymod(outside):
    """Final sizes as the R package finalsize gives them."""
    model = by_age(outside / "contacts", *POLYMOD, column="population", days_ill=5)
    analysis = es.analyze(model, values={"q": 1.5 / es.analyze(model, budget=0).r0}, budget=0)
    run = es.simulate(model, times=[0])
    shares = [analysis.limit[name] for name in model.by_name["R"].elements] / run["N"][0]
    yield "POLYMOD R0", abs(analysis.r0 - 1.5), 1e-12
    yield "POLYMOD final sizes", np.abs(shares - POLYMOD_FINAL_SIZES).max(), 5e-7
    for name, matrix, passes in (
        ("as given", run["C"][0], True),
        ("transposed", run["C"][0].T, False),
    ):
        found = es.check(model, values={"C": matrix}, contacts="C", population="N")
        right = found.ok == passes and found.reciprocity.transposed != passes
        yield f"POLYMOD contacts {name} {'pass' if passes else 'fail'}", float(not right), 0


def biomodels(outside):
    """Conserved totals must hold along a run, and a run from an equilibrium must stay there."""
    for path in sorted((outside / "biomodels").glob("*.xml")):
        model = es.load(path)
        analysis, run = es.analyze(model, budget=0), es.simulate(model, until=50)
        size = max(np.abs(run[name]).max() for name in model.states)
        gaps = [
            np.abs(sum(w * run[name] for name, w in total.weights.items()) - total.value).max()
            for total in analysis.conserved
        ]
        for equilibrium in analysis.equilibria:
            stay = es.simulate(model, values=equilibrium.state, times=[0.01])
            gaps += [abs(stay[name][-1] - value) for name, value in equilibrium.state.items()]
        counts = f"{len(analysis.conserved)} totals, {len(analysis.equilibria)} equilibria"
        yield f"{path.stem} ({counts})", max(gaps, default=0.0) / size, 1e-8


def main(outside):
    print("| Case | error | allowed | |\n|---|---:|---:|---|")
    failed = False
    for cases in (loggerhead, polymod, biomodels):
        for name, error, allowed in cases(Path(outside)):
            failed |= not error <= allowed
            verdict = "ok" if error <= allowed else "FAILED"
            print(f"| {name} | {error:.1e} | {allowed:.0e} | {verdict} |", flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
