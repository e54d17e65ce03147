"""Fit real outbreaks, and compare with known answers, with SciPy and with the manual's guide.

Usage: python checks/fitting.py OUTSIDE_FOLDER
"""

import io
import json
import re
import shlex
import shutil
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from _verdicts import close, same, tally
from scipy import integrate, optimize

import episteer as es
from episteer.cli.main import run

GUIDE = Path(__file__).resolve().parents[1] / "docs" / "fitting.md"
SIR = """
time continuous {unit}
param beta = 1
param gamma = 1
state S = {N} - I
state I = {first}
state R = 0
flow infection: S -> I = beta*S*I/{N}
flow I -> R = gamma*I
"""


def boarding_school(folder):
    def fit(noise, **options):
        model = es.parse(SIR.format(unit="day", N=763, first=1))
        options |= {"match": "I=in_bed", "free": "beta,gamma", "start": "1978-01-21"}
        return es.fit(model, folder / "boarding-school-1978.csv", noise=noise, **options)

    fits = {noise: fit(noise) for noise in ("normal", "poisson", "negbin")}
    known = [(1.669226, 0.443450), (1.689435, 0.476116), (1.726641, 0.541046)]
    for (noise, found), rates in zip(fits.items(), known, strict=True):
        yield close(f"school, {noise}: beta, gamma", list(found.values.values()), rates, 2e-6)
    beta = fits["poisson"]["beta"]
    yield close("school, poisson: log-likelihood", fits["poisson"].log_likelihood, -76.28908, 1e-5)
    yield close("school, poisson: interval", [beta.low, beta.high], [1.65975, 1.71965], 1e-5)
    yield close("school, negbin: size", fits["negbin"].series["in_bed"].spread, 11.97, 0.005)
    # Public re-runs of the Stan case study give two decimals, from samples of their own.
    priors = {"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)", "1/size": "exponential(5)"}
    sampled = fit("negbin", bayes=True, priors=priors)
    for name, stated in (("beta", (1.74, 1.64, 1.85)), ("gamma", (0.54, 0.45, 0.64))):
        found = sampled[name]
        yield close(f"school, Bayesian: {name}", [found.value, found.low, found.high], stated, 0.01)
    # The outbreak starts from one boy, so its course was much a matter of luck.
    of_chance = ["chance in the course" in text for text in sampled.warnings]
    yield same("school, Bayesian: warns only of chance", of_chance, [True])


def eyam(folder):
    """Two series at uneven times, each with a standard deviation of its own."""
    times, *observed, _ = np.loadtxt(folder / "eyam-1666.csv", delimiter=",", skiprows=1).T

    def cost(rates):
        def change(y, _):
            infection = rates[0] * y[0] * y[1] / 261
            return -infection, infection - rates[1] * y[1]

        solved = integrate.odeint(change, [254, 7], times, rtol=1e-11, atol=1e-11).T
        return np.log(((solved - observed) ** 2).sum(axis=1)).sum()

    exact = optimize.minimize(cost, [5, 3], method="Nelder-Mead", options={"xatol": 1e-8}).x
    model = es.parse(SIR.format(unit="month", N=261, first=7))
    fit = es.fit(model, folder / "eyam-1666.csv", match=["S=S", "I=I"], free="beta,gamma")
    yield close("Eyam against SciPy: beta, gamma", list(fit.values.values()), exact, 1e-4)


def german_influenza(folder):
    """Weeks in a long file: each must expect the cases from its Monday to the next."""
    where = {"Region": "Deutschland", "Altersgruppe": "00+"}
    path = folder / "rki_IfSG_Influenzafaelle.tsv"
    data = es.read_data(path, where=where, first="2022-W40", last="2023-W04")
    model = es.parse(SIR.format(unit="day", N=83e6, first=1e4) + "param share = 0.01")
    options = {"free": "beta,I,share", "values": {"gamma": 1 / 3}, "noise": "negbin"}
    fit = es.fit(model, data, match="share*new(infection)=Fallzahl", **options)
    weekly = -fit.values["share"] * np.diff(es.simulate(fit.model, times=range(0, 120, 7))["S"])
    ratio = fit.series["Fallzahl"].expected / weekly
    yield same("influenza: time 0", fit.to_dict()["start"], "2022-10-03")
    yield close("influenza: expected over simulated", [ratio.min(), ratio.max()], [1, 1], 1e-5)


def printed(words):
    with redirect_stdout(io.StringIO()) as output:
        status = run(words)
    return output.getvalue().rstrip() if status == 0 else f"exit status {status}"


def italy(folder):
    """The guide's command prints what the guide shows, and so does each row of its table."""
    guide = GUIDE.read_text(encoding="utf-8").partition("## Guide: Italy")[2]
    model, command, shown = re.findall(r"```\w+.*?\n(.*?)\n```", guide, re.DOTALL)
    words = shlex.split(command.replace("\\\n", " "))[1:]
    rows = re.findall(r"^\| `(--.*)` \| (.*) \|$", guide, re.MULTILINE)
    yield same("Italy: the guide has variations", bool(rows), True)
    with TemporaryDirectory() as empty, chdir(empty):
        shutil.copy(folder / "dpc-covid19-ita-andamento-nazionale.csv", "italy.csv")
        Path("italy.epi").write_text(model, encoding="utf-8")
        yield same("Italy: the summary", printed(words), shown)
        words = [*words[: words.index("--plot")], "--json"]
        for flags, stated in rows:
            fit = json.loads(printed([*words, *flags.split()]))
            after = ", then ".join(f"{r0['value']:.2f}" for r0 in fit["r0_after"].values())
            seed = float(f"{fit['estimates']['I0']['value']:.2g}")
            found = f"{fit['r0']['value']:.2f} | {after} | {seed:,.0f} | {fit['aic']:.1f}"
            yield same(f"Italy, {flags}", found, stated)
        fit = json.loads(printed([*words, "--until", "2020-06-01"]))
        ahead = fit["series"]["deceduti"]["forecast"]
        found = [ahead[part][-1] for part in ("expected", "report_low", "report_high")]
        stated = re.search(r"expects (\d+) deaths\D+95% of reports: (\d+)\s+to (\d+)", guide)
        yield close("Italy: the forecast", found, list(map(float, stated.groups())), 0.5)


def main(outside):
    folder = Path(outside, "outbreaks").resolve()
    return tally(check(folder) for check in (boarding_school, eyam, german_influenza, italy))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if sys.argv[1:] else __doc__)
