"""Seeded epidemics of the kinds that people write, each of which can be written in several ways."""

import re
from dataclasses import dataclass

import numpy as np


@dataclass
class Flow:
    """Its rate is `each` times the state `cause`, or `each` alone. `{S}` marks those at risk."""

    source: str
    target: str
    each: str
    cause: str = ""
    new: bool = False

    def rate(self, at_risk=r"\1"):
        text = f"{self.each}*{self.cause}" if self.cause else self.each
        return re.sub(r"\{(\w+)\}", at_risk, text)


class Epidemic:
    """`params` maps a name to its value and the power of people in its unit."""

    def __init__(self, seed):
        self.seed, self._random = seed, np.random.default_rng(seed)
        self.params, self.start, self.flows, self.infected, self.features = {}, {}, [], [], []
        self.hosts, self.period, self.pulse = [], None, None
        self.people = float(self._random.choice([1, 5000, 6e7]))
        self.discrete = self._has("discrete", 0.15)
        self.declared = self._has("declared", 0.4)
        self.births = self._random.choice(["", "constant", "constant", "each", "logistic"])
        self.immune = "R" if self._has("immunity", 0.8) else "S"
        self._host("S", 0.98 * self.people)
        if self.immune == "R":
            self._host("R", self.people * self._random.choice([0, 0.2]))
            if self._has("waning", 0.5):
                self._move("R", "S", self._param("omega", 0.005, 0.05))
        self.at_risk = {"S": ""}
        self._vaccination()
        if self.immune == "R" and self._has("reinfection", 0.15):
            self.at_risk["R"] = self._param("kept", 0.1, 0.6) + "*"
        self.below = "N" if self._has("frequency", 0.6) else self._param("N0", 1, 1, people=1)
        self.season = ""
        if self._has("seasons", 0.15):
            self.period = self.period or float(self._random.choice([50, 100, 365]))
            wave = f"cos(2*pi*t/{self.period})"
            wave = f"if({wave} > 0.3, 1, -1)" if self._has("terms", 0.3) else wave
            self.season = f"(1 + {self._param('swing', 0.1, 0.6)}*{wave})*"
        self.born = []
        for strain in ["", "b"][: 1 + self._has("strains", 0.15)]:
            self._strain(strain)
        self._demography()

    def _has(self, feature, chance):
        if found := bool(self._random.random() < chance):
            self.features.append(feature)
        return found

    def _param(self, name, low, high, people=0):
        self.params[name] = (float(f"{self._random.uniform(low, high):.4g}"), people)
        return name

    def _host(self, name, start=0.0, infected=False):
        self.hosts.append(name)
        self.start[name] = start
        self.infected += [name] * infected
        return name

    def _move(self, source, target, each):
        self.flows.append(Flow(source, target, each, source))

    def _vaccination(self):
        if not self._has("vaccination", 0.35):
            return
        self._host("V")
        self._move("V", "S", self._param("fading", 0.004, 0.03))
        if self._has("pulses", 0.25):
            self.period = float(self._random.choice([50, 100]))
            self.pulse = round(self._random.uniform(0.1, 0.6), 3)
        else:
            self._move("S", "V", self._param("nu", 0.002, 0.03))
        if self._has("leaky", 0.5):
            self.at_risk["V"] = self._param("leak", 0.05, 0.6) + "*"

    def _strain(self, tag):
        random, param = self._random, lambda name, *ends, **k: self._param(name + tag, *ends, **k)
        latent = [self._host(f"E{tag}{at}", 0.0, True) for at in range(random.integers(3))]
        count = int(random.choice([1, 1, 2, 3]))
        ill = [self._host(f"I{tag}{at}", 0.0, True) for at in range(count)]
        self.start[ill[0]] = self.people * random.choice([1e-4, 0.01])
        chain, fast = [*latent, *ill, self.immune], 0.12 + 0.06 * count
        for at, name in enumerate(chain[:-1]):
            self._move(name, chain[at + 1], param(f"k{at}", fast / 3, fast))
        causes = dict.fromkeys(ill, "")
        if latent and self._has("asymptomatic", 0.25):
            silent = self._host(f"A{tag}", 0.0, True)
            self._move(latent[-1], silent, param("silent", 0.03, 0.15))
            self._move(silent, self.immune, param("clear", 0.08, 0.3))
            causes[silent] = param("less", 0.2, 0.8) + "*"
        if self._has("treatment", 0.15):
            limit = param("beds", 0.002, 0.05, people=1)
            self._move(ill[-1], self.immune, f"{param('cure', 0.05, 0.2)}/(1 + {ill[-1]}/{limit})")
        if latent and self._has("reactivation by contact", 0.1):
            self._move(latent[-1], ill[0], f"{param('again', 0.1, 0.4)}*{ill[0]}/{self.below}")
        if self.births in ("constant", "logistic") and self._has("deadly", 0.4):
            self._move(ill[-1], "", param("alpha", 0.002, 0.03))
        if self.births in ("constant", "each") and self._has("vertical", 0.15):
            self.born.append(f"{param('q', 0.1, 0.7)}*mu*{ill[0]}")
            self.flows.append(Flow("", chain[0], f"q{tag}*mu", ill[0], new=True))
        route = random.choice(["direct", "direct", "direct", "water", "vectors"])
        self.features.append(str(route))
        if route == "water":
            self.start[f"W{tag}"] = 0.0
            self.infected.append(f"W{tag}")
            self.flows.append(Flow("", f"W{tag}", param("shed", 0.5, 3), ill[-1]))
            self._move(f"W{tag}", "", param("decay", 0.1, 0.5))
            causes[f"W{tag}"] = param("drink", 0.02, 0.2) + "*"
        elif route == "vectors":
            causes = {self._vectors(tag, ill, param): ""}
        crowd = f"/(1 + {ill[0]}/{param('half', 0.02, 0.5, people=1)})" * self._has(
            "saturation", 0.2
        )
        beta = param("beta", 0.04, 0.3 if self.discrete else 0.5)
        for host, share in self.at_risk.items():
            for cause, weight in causes.items():
                each = f"{self.season}{share}{weight}{beta}*{{{host}}}/{self.below}{crowd}"
                self.flows.append(Flow(host, chain[0], each, cause, new=True))

    def _vectors(self, tag, ill, param):
        healthy, carriers, death = f"X{tag}", f"Y{tag}", param("die", 0.05, 0.15)
        self.start |= {healthy: self.people, carriers: 0.0}
        self.infected.append(carriers)
        self.flows.append(Flow("", healthy, param("hatch", 0.05, 0.15, people=1)))
        bite = f"{param('bite', 0.05, 0.3)}*{{{healthy}}}/{self.below}"
        self.flows += [Flow(healthy, carriers, bite, name, new=True) for name in ill]
        self._move(healthy, "", death)
        self._move(carriers, "", death)
        return carriers

    def _demography(self):
        if not self.births:
            return
        self.features.append(f"{self.births} births")
        mu = self._param("mu", 0.004, 0.02)
        births = "mu*N" if self.births == "each" else f"mu*{self._param('K', 0.8, 1.2, people=1)}"
        if self.births == "logistic":
            births = f"{self._param('r', 0.05, 0.1)}*N*(1 - N/(1.5*K))"
        self.flows.append(Flow("", "S", " - ".join([births, *self.born])))
        for name in self.hosts:
            self._move(name, "", mu)

    def values(self, people=1.0):
        size = self.people * people
        return {name: value * size**power for name, (value, power) in self.params.items()}

    def text(self, equations=False, people=1.0, speed=1.0, shuffled=False, split=False):
        """In other units of `people`, or of time by `speed`, or with each flow `split` in two."""
        lines = [f"param {name} = {value!r}" for name, value in self.values(people).items()]
        lines += [f"state {name} = {float(x * people)!r}" for name, x in self.start.items()]
        lines.append(f"let N = {' + '.join(self.hosts)}")
        flows = [(flow.source, flow.target, flow.rate()) for flow in self.flows]
        if speed != 1:
            flows = [(a, b, f"{speed}*({x.replace('*t/', f'*t*{speed}/')})") for a, b, x in flows]
        if split:
            flows = [(a, b, f"{share}*({x})") for a, b, x in flows for share in (0.3, 0.7)]
        for name in self.start if equations else ():
            terms = [f"- ({x})" for a, _, x in flows if a == name]
            terms += [f"+ {x}" for _, b, x in flows if b == name]
            opening = f"next {name} = {name}" if self.discrete else f"deriv {name} = 0"
            lines.append(" ".join([opening, *terms]))
        lines += [f"flow {a} -> {b} = {x}" for a, b, x in flows if not equations]
        if self.pulse:
            moved = f"S = {1 - self.pulse}*S, V = V + {self.pulse}*S"
            lines.append(f"every {self.period / speed}: {moved}")
        lines += [f"infected {', '.join(self.infected)}"] * self.declared
        if shuffled:
            np.random.default_rng(self.seed).shuffle(lines)
        return "\n".join(["time discrete day"] * self.discrete + lines)
