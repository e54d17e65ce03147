"""Compare published SBML models with their reference trajectories, as read and after conversion.

Usage: python checks/biomodels.py OUTSIDE_FOLDER

The folder's `biomodels/` holds each model as NAME.xml, and its species over time as NAME.csv.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import episteer as es
from episteer.tables.lookup import read_columns

TOLERANCE = 1e-5


def largest_error(model, reference):
    """The worst difference, as a share of that species' largest value."""
    run = es.simulate(model, times=reference["time"])
    species = {name: values for name, values in reference.items() if name != "time"}
    return np.max(
        [
            np.abs(run[name] - values).max() / (np.abs(values).max() or 1)
            for name, values in species.items()
        ]
    )


def converted(model, suffix):
    with TemporaryDirectory() as folder:
        path = Path(folder, f"model{suffix}")
        es.save(model, path)
        return es.load(path)


def main(outside):
    paths = sorted(Path(outside, "biomodels").glob("*.xml"))
    print("| Model | as read | through .epi | and back to SBML |\n|---|---:|---:|---:|")
    passed = 0
    for path in paths:
        reference, model = read_columns(path.with_suffix(".csv"))[0], es.load(path)
        as_text = converted(model, ".epi")
        errors = [largest_error(m, reference) for m in (model, as_text, converted(as_text, ".xml"))]
        print(f"| {path.stem} | {' | '.join(f'{error:.1e}' for error in errors)} |", flush=True)
        passed += all(error <= TOLERANCE for error in errors)
    print(f"\n{passed} of {len(paths)} are within {TOLERANCE:g}")
    return not paths or passed < len(paths)


if __name__ == "__main__":
    sys.exit(int(main(sys.argv[1])) if sys.argv[1:] else __doc__)
