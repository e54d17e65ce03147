"""Seeded random epidemics, as flows and as equations, against their matrices and SciPy."""

import numpy as np
import pytest
from analysis.one_line import analysed, model_of
from scipy.integrate import solve_ivp

from episteer.analysis.r0.reproduction import r0


class Epidemic:
    """S, then some infected stages that feed later ones, then R; with or without renewal."""

    def __init__(self, random):
        stages = random.integers(1, 5)
        self.names = ["S", *(f"I{at}" for at in range(stages)), "R"]
        self.people = random.choice([1.0, 6e7])
        self.start = self.people * np.array([0.99, 0.01, *[0] * stages])
        self.contact = np.array([0, *random.uniform(0.02, 0.5, stages), 0]) / self.people
        self.contact[1:-2] *= random.random(stages - 1) < 0.6
        self.death = random.choice([0, 0.003])
        self.moves = np.tril(random.uniform(0.02, 0.2, (stages + 2, stages + 2)), -1)
        self.moves[:, 0] = 0
        self.moves[0, -1] = random.choice([0, 0.01])
        self.matrix = self.moves - np.diag(self.moves.sum(axis=0) + self.death)

    def r0(self):
        stays = np.linalg.inv(-self.matrix[1:-1, 1:-1])[:, 0]
        return self.people * self.contact[1:-1] @ stays

    def change(self, _, states):
        new, change = states[0] * (self.contact @ states), self.matrix @ states
        change[:2] += [self.death * self.people - new, new]
        return change

    def text(self, as_flows):
        def weighted(row):
            return " + ".join(f"{x}*{name}" for x, name in zip(row, self.names, strict=True) if x)

        lines = [f"state {name} = {x}" for name, x in zip(self.names, self.start, strict=True)]
        new, births = f"S*({weighted(self.contact)})", self.death * self.people
        if as_flows:
            lines += [f"flow S -> I0 = {new}", f"flow -> S = {births}"]
            lines += [f"flow {name} -> = {self.death}*{name}" for name in self.names]
            for to, source in zip(*np.nonzero(self.moves), strict=True):
                a, b = self.names[source], self.names[to]
                lines.append(f"flow {a} -> {b} = {self.moves[to, source]}*{a}")
            return ";".join(lines)
        more = {"S": f"{births} - {new}", "I0": new}
        for name, row in zip(self.names, self.matrix, strict=True):
            lines.append(f"deriv {name} = {weighted(row) or 0} + {more.get(name, 0)}")
        return ";".join(lines)


@pytest.mark.parametrize("seed", range(6))
def test_r0_stability_and_the_limit_agree(seed):
    epidemic = Epidemic(np.random.default_rng(seed))
    as_flows = bool(seed % 2)
    found = analysed(epidemic.text(as_flows))
    assert found.r0 == pytest.approx(epidemic.r0())
    assert r0(model_of(epidemic.text(not as_flows))) == pytest.approx(epidemic.r0())
    assert (found.equilibria[0].stability == "unstable") == (epidemic.r0() > 1)
    renews = epidemic.death or epidemic.moves[0, -1]
    assert any(e.kind == "endemic" for e in found.equilibria) == bool(renews and found.r0 > 1)
    tolerances = {"rtol": 1e-10, "atol": 1e-22 * epidemic.people}
    end = solve_ivp(epidemic.change, (0, 2e5), epidemic.start, "LSODA", **tolerances).y[:, -1]
    assert list(found.limit.values()) == pytest.approx(end, rel=1e-6, abs=1e-9 * epidemic.people)
