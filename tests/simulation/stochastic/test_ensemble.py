"""Many runs with chance: repeatability, summaries and refusals."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats
from simulation.stochastic.chance_tools import SIR, sir

import episteer as es
from episteer import progress
from episteer.simulation.digest import Digest
from episteer.simulation.stochastic import drawing, simulate, tally
from episteer.simulation.stochastic.chances import chance_of

METHODS = pytest.mark.parametrize("method", ["exact", "binomial"])
SEASONAL = SIR.replace("(1 - u)*", "(1 + 0.5*sin(t))*")


@METHODS
@pytest.mark.parametrize("text", [SIR, SEASONAL], ids=["steady", "seasonal"])
def test_a_run_depends_only_on_the_seed_and_its_number(method, text, monkeypatch):
    def infected(**options):
        return es.simulate(es.parse(text), method=method, **{"seed": 7, **options})["I"]

    whole = infected(runs=150, threads=1)
    assert (infected(runs=150, threads=3) == whole).all()
    assert (infected(runs=37) == whole[:37]).all()
    assert (infected() == whole[0]).all()
    assert (infected(runs=150, times=[3, 40]) == whole[:, [3, 40]]).all()
    assert (infected(runs=150, seed=8) != whole).any()
    monkeypatch.setenv("EPISTEER_LANES", "2")
    assert (infected(runs=150) == whole).all()


def test_without_a_seed_one_is_chosen_and_reported():
    first, second = (es.simulate(sir(), method="exact", runs=5) for _ in range(2))
    assert first.seed != second.seed
    assert (es.simulate(sir(), method="exact", runs=5, seed=first.seed)["S"] == first["S"]).all()


@METHODS
def test_what_is_asked_later_comes_from_the_same_runs(method):
    draws = es.simulate(sir(), method=method, runs=60, seed=1)
    assert (draws["total(infection)"] == 198 - draws["S"]).all()
    assert (draws.peak("I + R").value == 200 - draws["S"][:, -1]).all()
    assert (draws.peak("I").value > draws["I"].max(axis=1)).any()


def test_summaries_are_those_of_the_runs():
    draws = es.simulate(sir(), method="exact", runs=700, seed=1)
    infected, peaks = draws["I"], draws.peak("I").value
    np.testing.assert_allclose(draws.mean("I"), infected.mean(axis=0))
    np.testing.assert_allclose(draws.sd("I"), infected.std(axis=0, ddof=1))
    np.testing.assert_allclose(draws.quantile("I", [0.1, 1]), np.quantile(infected, [0.1, 1], 0))
    assert draws.limits[0].chance == (peaks > 50).mean()
    assert draws.extinction["I"].by_time.tolist() == (infected == 0).mean(axis=0).tolist()
    answer = json.loads(json.dumps(draws.to_dict(), allow_nan=False))
    assert answer["peaks"]["I"]["value"]["quantiles"]["0.5"] == np.median(peaks)
    assert answer["finals"]["R"]["max"] == draws["R"].max()
    assert pickle.loads(pickle.dumps(draws)).to_dict() == answer
    assert draws.to_pandas().shape == (700 * 41, 3)


def test_runs_that_are_not_kept_give_the_same_answers(monkeypatch):
    model = es.load("sir-ages")
    settings = {"method": "binomial", "runs": 100, "seed": 1, "until": 20}
    kept = es.simulate(model, **settings)
    monkeypatch.setattr(simulate, "MOST_NUMBERS_KEPT", 0)
    monkeypatch.setattr(tally, "_NUMBERS_AT_ONCE", 1)
    streamed = es.simulate(model, **settings)
    assert streamed._kept is None
    assert streamed.to_dict() == kept.to_dict()
    for name in ("I", model.states[1], "sum(I)/2"):
        assert (streamed.mean(name) == kept.mean(name)).all()
        assert (streamed[name] == kept[name]).all()
        np.testing.assert_allclose(kept.mean(name), kept[name].mean(axis=0))


@pytest.mark.parametrize("order", ["random", "sorted"])
def test_a_digest_is_close_in_rank_and_blind_to_how_runs_arrive(order):
    values = np.random.default_rng(1).lognormal(size=(2, 50_001))
    values = np.sort(values) if order == "sorted" else values
    whole, joined = Digest(1024), Digest(1024)
    whole.add(values)
    for first in range(0, values.shape[1], 4096):
        part = Digest(1024, first)
        for piece in np.array_split(values[:, first : first + 4096], 7, axis=1):
            part.add(piece)
        joined.absorb(part)
    spread = whole.spread()
    assert joined.spread().described() == spread.described()
    np.testing.assert_allclose([spread.mean, spread.sd], [values.mean(1), values.std(1, ddof=1)])
    for level in (0.025, 0.5, 0.975):
        ranks = (values < spread.quantile(level)[:, None]).mean(axis=1)
        np.testing.assert_allclose(ranks, level, atol=2 / 1024)


@pytest.mark.parametrize("count", [0, 3, 50])
def test_a_chance_has_wilsons_interval(count):
    interval = stats.binomtest(count, 50).proportion_ci(method="wilson")
    assert chance_of(count, 50) == pytest.approx((count / 50, *interval))


def test_a_batch_gives_each_set_of_values_one_run():
    draws = es.simulate(sir(), method="exact", seed=1, values={"beta": [0, 5, 0]})
    assert draws["S"][:, -1].tolist() == [198, 0, 198]


def test_species_that_can_die_out_are_found():
    model = es.parse("""
        state hare = 20
        state lynx = 5
        flow -> hare = hare
        flow hare -> lynx = 0.1*hare*lynx
        flow lynx -> = lynx
    """)
    draws = es.simulate(model, method="exact", runs=50, seed=1, until=3)
    assert set(draws.extinction) == {"hare", "lynx"}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("sir", {}, "not as shares"),
        ("mass-drag", {}, "write each gain and loss as a flow"),
        ("sird-chain", {}, "use the method binomial"),
        ("sird-chain", {"method": "binomial", "dt": 0.5}, "moves in steps of 1"),
        ("outbreak", {"values": {"I0": 2.5}}, "whole number"),
        ("outbreak", {"method": "gillespie"}, "did you mean 'exact'"),
        ("outbreak", {"method": "ode", "runs": 5}, "'runs' is for runs with chance"),
        ("outbreak", {"method": "ode", "seed": 0}, "'seed' is for runs with chance"),
        ("outbreak", {"dt": 0.1}, "takes no steps"),
        ("outbreak", {"rtol": 1e-6}, "no tolerances"),
        ("outbreak", {"runs": 0}, "at least 1"),
        ("outbreak", {"runs": 10**12}, "the limit"),
        ("outbreak", {"seed": -1}, "at least 0"),
        ("outbreak", {"runs": 5, "values": {"beta": [1, 2]}}, "the batch of values has 2"),
        ("outbreak", {"method": "binomial", "dt": 0}, "positive"),
        ("outbreak", {"method": "binomial", "dt": 1e-9}, "the limit"),
        ("outbreak", {"method": "binomial", "dt": 0.3, "step": 1}, "no value at time 1"),
        ("outbreak", {"scheduler": ""}, "cannot use '' as a scheduler"),
    ],
)
def test_refusals_say_what_to_change(model, options, message):
    with pytest.raises(es.EpisteerError, match=message):
        es.simulate(es.load(model), **{"method": "exact", **options})


def test_shares_that_happen_to_be_whole_get_a_warning():
    run = es.simulate(es.load("sird-chain"), method="binomial", seed=1)
    assert "single individual" in run.warnings[0]


@METHODS
@pytest.mark.parametrize(
    ("rate", "message"),
    [("3 - X", None), ("2.5 - X", "backwards"), ("1 - t", "backwards"), ("5/(X - 4)^2", "zero")],
)
def test_a_rate_that_is_no_rate_is_explained(method, rate, message):
    model = es.parse(f"state X = 0\nflow -> X = {rate}")
    options = {"method": method, "seed": 1, "until": 30} | (
        {} if method == "exact" else {"dt": 0.01}
    )
    if message is None:
        assert es.simulate(model, **options)["X"][-1] == 3
        return
    with pytest.raises(es.NumericalError, match=message) as raised:
        es.simulate(model, **options)
    assert raised.value.span.line == 2


def test_a_population_that_dies_out_under_a_division_blames_the_right_flow():
    model = es.parse("state X = 3\nflow X -> = X*X/X\nflow -> X = 0.01*X/X")
    with pytest.raises(es.NumericalError, match="guard the division") as raised:
        es.simulate(model, method="exact", seed=1)
    assert raised.value.span.line == 3


def test_too_many_events_are_refused_early(monkeypatch):
    monkeypatch.setattr(drawing, "_PATIENCE", 1000)
    model = es.parse("state X = 100\nflow -> X = X")
    with pytest.raises(es.NumericalError, match="use the method binomial"):
        es.simulate(model, method="exact", seed=1, until=40)
    patient = es.simulate(model, method="exact", runs=40, seed=1, until=2.4)
    monkeypatch.undo()
    assert (
        es.simulate(model, method="exact", runs=40, seed=1, until=2.4)["X"] == patient["X"]
    ).all()


def test_long_runs_can_be_stopped():
    looks = iter(range(20))

    def guard():
        if next(looks, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), progress.watching(guard=guard):
        es.simulate(sir(), method="exact", runs=1000, values={"N": 1e8, "I0": 1e6})


def test_a_calendar_gives_the_rows_their_dates():
    model = es.parse("time continuous day from 2020-02-28\nstate I = 9\nflow I -> = I\nuntil 2")
    draws = es.simulate(model, method="exact", runs=3, seed=1)
    dates = ["2020-02-28", "2020-02-29", "2020-03-01"]
    assert draws.to_dict()["date"] == draws.to_columns()["date"].tolist() == dates
