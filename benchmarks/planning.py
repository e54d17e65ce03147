"""The weekly plan for covid-masks: `episteer control` against a plain CasADi Opti script.

Each is timed warm, and as a whole process from a cold start to the printed cost.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

from _timing import figure, print_machine, print_table

# Multiple shooting, with a step of RK4 every quarter day and the cap at every node.
OPTI = """
import json, time
import casadi as ca

x, u = ca.SX.sym("x", 6), ca.SX.sym("u")

def f(x, u):
    S, E, I, J = x[0], x[1], x[2], x[3]
    infection, onset = S * (0.25 * I + 0.025 * J), (1 - u) * 0.2 * E
    return ca.vertcat(
        -infection, infection - onset, 0.8 * onset - I / 14, 0.2 * onset - J / 21 - 0.15 * J,
        I / 14 + J / 21, 0.15 * J)

h, steps, start = 0.25, 800, [0.8, 0.145, 0.05, 0.005, 0, 0]

def rk4(x, u):
    k1 = f(x, u)
    k2 = f(x + h / 2 * k1, u)
    k3 = f(x + h / 2 * k2, u)
    k4 = f(x + h * k3, u)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

step = ca.Function("step", [x, u], [rk4(x, u)])

opti = ca.Opti()
X, U = opti.variable(6, steps + 1), opti.variable(1, 29)
levels = U[0, [k // 28 for k in range(steps)]]
{shooting}
opti.subject_to(X[:, 0] == start)
opti.subject_to(X[3, :] <= 0.01)
opti.subject_to(opti.bounded(0, U, 1))
opti.minimize(h * ca.sum2(levels))
opti.set_initial(U, 0.5)
opti.set_initial(X, ca.horzcat(ca.DM(start), step.mapaccum(steps)(start, 0.5)))
opti.solver("ipopt", dict(print_time=False), dict(print_level=0, sb="yes"))
cost = float(opti.solve().value(opti.f))
began = time.process_time()
{again}
print(json.dumps(dict(cost=cost, warm=time.process_time() - began)))
"""
WARM = """
import json, time
import episteer as es

model = es.load("covid-masks")
es.control(model, hold=7, threads=1)
began = time.process_time()
cost = es.control(model, hold=7, threads=1, seed=1).cost
print(json.dumps(dict(cost=cost, warm=time.process_time() - began)))
"""
LOOP = "for k in range(steps):\n    opti.subject_to(X[:, k + 1] == {}(X[:, k], levels[k]))"
MAPPED = "opti.subject_to(X[:, 1:] == step.map(steps)(X[:, :-1], levels))"
CONTROL = ["-m", "episteer", "control", "covid-masks", "--json"]
ROUNDS = 2


def timed(arguments):
    """The cost that is printed, the seconds on the clock, and those of processor time."""
    with tempfile.TemporaryDirectory() as empty:
        cold = os.environ | {"EPISTEER_CACHE": empty}
        before, began = os.times(), time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], env=cold, capture_output=True, check=True
        )
        seconds, after = time.perf_counter() - began, os.times()
    return json.loads(done.stdout)["cost"], seconds, sum(after[2:4]) - sum(before[2:4])


def warm():
    """A second solve in one process, so that neither side counts its imports or its set-up."""
    scripts = {
        "episteer": WARM,
        "Opti, a step function mapped": OPTI.format(shooting=MAPPED, again="opti.solve()"),
    }
    rows = []
    for name, script in scripts.items():
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
        found = json.loads(done.stdout)
        rows.append([name, f"{found['cost']:.3f}", figure(found["warm"])])
    print_table("The weekly plan for covid-masks, warm", ["", "cost", "processor seconds"], rows)


def main():
    print_machine()
    warm()
    rivals = {
        "episteer control --hold 7": [*CONTROL, "--hold", "7"],
        "Opti, RK4 written out in a loop": [
            "-c",
            OPTI.format(shooting=LOOP.format("rk4"), again=""),
        ],
        "Opti, a step function in a loop": [
            "-c",
            OPTI.format(shooting=LOOP.format("step"), again=""),
        ],
        "Opti, a step function mapped": ["-c", OPTI.format(shooting=MAPPED, again="")],
    }
    rounds = [{name: timed(line) for name, line in rivals.items()} for _ in range(ROUNDS)]
    best = {name: min((each[name] for each in rounds), key=lambda x: x[1]) for name in rivals}
    ours = next(iter(best.values()))[1]
    rows = [
        [name, f"{cost:.3f}", figure(seconds), figure(processor), figure(seconds / ours)]
        for name, (cost, seconds, processor) in best.items()
    ]
    header = ["", "cost", "seconds", "processor seconds", "times as long"]
    print_table("The weekly plan for covid-masks, end to end", header, rows)
    rows = []
    robust = "--hold 7 --vary E=0.045..0.245 --balance S"
    daily = robust.replace("7", "1", 1)
    for flags in ("--phases 3", "--phases 4", "--hold 1", robust, daily, "--feedback mpc"):
        cost, seconds, _ = timed([*CONTROL, *flags.split()])
        rows.append([f"`{flags}`", f"{cost:.2f}", figure(seconds)])
    print_table("Other plans for covid-masks", ["flags", "cost", "seconds"], rows)


if __name__ == "__main__":
    main()
