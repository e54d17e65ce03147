"""Export continuous models to SBML, validate them with libsbml, and run them in libRoadRunner.

Usage: python checks/sbml_export.py

Needs `pip install libroadrunner`. It uses no outside files, so ignores any argument. A model with
a delay, which libRoadRunner cannot run, is read back and run here.
"""

import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import libsbml
import numpy as np
import roadrunner

import episteer as es
from episteer.formats.sbml.reader import read_sbml
from episteer.language import examples

TOLERANCE = 1e-6

# What the examples do not use.
FURTHER = {
    "events": """
        until 60
        param beta = 0.4
        param half = beta/2
        param before = start(beta)
        state S = 990
        state I = 10
        state V = 0
        flow infection: S + I -> 2 I = (half + before/2)*S*I/1000
        flow I -> = 0.1*I
        at 10.25: S = S - 100, V = V + 100
        at 10.25: V = 2*V
        when I > 100: beta = 0.1
        output cases = total(infection)
    """,
    "clamps": """
        until 12
        state A = 5
        state x = 1
        flow A -> = 1
        flow -> A = if(t > 8, 2, 0)
        deriv x = cos(t) - 0.5
        clamp A, x
    """,
    "functions": """
        until 10
        group k = 1..3
        state x[i in k] = i/4
        deriv x[i in k] = min(sin(i*t), tanh(x[i]), 0.5) - x[i]*abs(x[i])*(t > 2 and not t > 7)
        output y = log10(max(x)^2 + 2) + sqrt(1 + t)*atan(x[1]) + log(1 + exp(-x[2]))
    """,
}


def errors_of(text):
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    found = (document.getError(number) for number in range(document.getNumErrors()))
    return [error.getMessage() for error in found if error.isError() or error.isFatal()]


def largest_difference(model, text):
    """Over all states and outputs, as a share of each one's largest value."""
    outputs = (name for name in model.outputs if name.partition("[")[0] not in model.by_row)
    names, times = [*model.states, *outputs], np.linspace(0, model.until - model.start, 101)
    ids = [re.sub(r"\W+", "_", name).strip("_") for name in names]
    # No row falls on an event, where it would be a matter of rounding which side it shows.
    times[1:] *= 0.99973
    if model.delays:
        again = es.simulate(read_sbml(text.encode(), model.name), times=times, rtol=1e-11)
        theirs = [again[name] for name in ids]
    else:
        runner = roadrunner.RoadRunner(text)
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-13
        # Otherwise it can step over the whole time for which a state is released from its clamp.
        runner.integrator.maximum_time_step = times[-1] / 100
        theirs = np.array(runner.simulate(times=times.tolist(), selections=ids)).T
    run = es.simulate(model, times=times + model.start)
    pairs = zip(names, theirs, strict=True)
    return np.max([np.abs(run[name] - x).max() / (np.abs(x).max() or 1) for name, x in pairs])


def main():
    models = [es.load(name) for name in examples.names()]
    models += [es.parse(text, name=name) for name, text in FURTHER.items()]
    print("| Model | validation errors | largest difference |\n|---|---:|---:|")
    failed = False
    for model in (model for model in models if not model.discrete):
        with TemporaryDirectory() as folder:
            es.save(model, Path(folder, "model.xml"))
            text = Path(folder, "model.xml").read_text(encoding="utf-8")
        errors, difference = errors_of(text), largest_difference(model, text)
        print(f"| {model.name} | {len(errors)} | {difference:.1e} |", *errors, sep="\n")
        failed |= bool(errors) or not difference <= TOLERANCE
    return failed


if __name__ == "__main__":
    sys.exit(int(main()))
