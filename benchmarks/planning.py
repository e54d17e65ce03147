"""Plans for covid-masks: the weekly one against CasADi Opti scripts, and then other forms.

The weekly plan is timed warm, and each as a whole process from a cold start to the printed cost.
Usage: planning.py [warm] [cold] [forms].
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
again = lambda turn: opti.solve()
"""
OURS = """
import json, time
import episteer as es

model = es.load("covid-masks")
again = lambda turn: es.control(model, hold=7, threads=1, seed=turn)
cost = again(0).cost
"""
COLD = "print(json.dumps(dict(cost=cost)))"
WARM = """
seconds = []
for turn in range(1, 8):
    began = time.process_time()
    again(turn)
    seconds.append(time.process_time() - began)
print(json.dumps(dict(cost=cost, warm=sorted(seconds)[3])))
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
    """The median of seven further solves in one process, with no imports or set-up on either side.

    Ours is the whole of `control`, each time with a new seed. Opti's is `solve` alone.
    """
    scripts = {"episteer": OURS, "Opti, a step function mapped": OPTI.format(shooting=MAPPED)}
    single, found = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, {}
    for name, script in scripts.items():
        line = [sys.executable, "-c", script + WARM]
        found[name] = json.loads(subprocess.check_output(line, env=single))
    ours = found["episteer"]["warm"]
    rows = [
        [name, f"{x['cost']:.3f}", figure(x["warm"]), figure(x["warm"] / ours)]
        for name, x in found.items()
    ]
    header = ["", "cost", "processor seconds", "times as long"]
    print_table("The weekly plan for covid-masks, warm", header, rows)


def cold():
    ways = {
        "RK4 written out in a loop": LOOP.format("rk4"),
        "a step function in a loop": LOOP.format("step"),
        "a step function mapped": MAPPED,
    }
    rivals = {"episteer control --hold 7": [*CONTROL, "--hold", "7"]}
    rivals |= {f"Opti, {x}": ["-c", OPTI.format(shooting=way) + COLD] for x, way in ways.items()}
    rounds = [{name: timed(line) for name, line in rivals.items()} for _ in range(ROUNDS)]
    best = {name: min((each[name] for each in rounds), key=lambda x: x[1]) for name in rivals}
    ours = next(iter(best.values()))[1]
    rows = [
        [name, f"{cost:.3f}", figure(seconds), figure(processor), figure(seconds / ours)]
        for name, (cost, seconds, processor) in best.items()
    ]
    header = ["", "cost", "seconds", "processor seconds", "times as long"]
    print_table("The weekly plan for covid-masks, end to end", header, rows)


def forms():
    rows = []
    robust = "--hold 7 --vary E=0.045..0.245 --balance S"
    daily = robust.replace("7", "1", 1)
    for flags in ("--phases 3", "--phases 4", "--hold 1", robust, daily, "--feedback mpc"):
        cost, seconds, processor = timed([*CONTROL, *flags.split()])
        rows.append([f"`{flags}`", f"{cost:.2f}", figure(seconds), figure(processor)])
    print_table(
        "Other plans for covid-masks", ["flags", "cost", "seconds", "processor seconds"], rows
    )


if __name__ == "__main__":
    print_machine()
    parts = {"warm": warm, "cold": cold, "forms": forms}
    for part in sys.argv[1:] or parts:
        parts[part]()
