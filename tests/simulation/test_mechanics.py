"""Impacts, dry friction, relays and sampling, as a course in control has them."""

import numpy as np
import pytest

import episteer as es

BALL = """param e = 0.8
param floor = 0
state h = floor + 1
state v = 0
deriv h = v
deriv v = -9.81
when h < floor: v = -e*v"""
FALL = (2 / 9.81) ** 0.5


@pytest.fixture(scope="module")
def ball():
    return es.parse(BALL)


@pytest.mark.parametrize("bounce", [0.01, 0.5, 0.8, 0.99])
@pytest.mark.parametrize(("floor", "until"), [(0, 100), (1, 100), (100, 10_000)])
def test_a_ball_never_falls_through_the_floor(ball, bounce, floor, until):
    with pytest.raises(es.NumericalError, match="fires ever faster") as caught:
        es.simulate(ball, values={"e": bounce, "floor": floor}, times=[until])
    rests = float(caught.value.message.split()[-1])
    assert rests == pytest.approx(FALL * (1 + bounce) / (1 - bounce), rel=2e-3)


def test_only_the_runs_whose_bounces_pile_up_fail(ball):
    runs = es.simulate(ball, values={"e": np.tile([0.5, 1.0], 20)}, times=[100 * FALL])
    assert runs.failed.tolist() == [True, False] * 20
    assert runs["h"][1::2, 0] == pytest.approx(1.0)


def test_a_ball_that_is_brought_to_rest():
    text = """param g = 9.81\nstate h = 1\nstate v = 0\nderiv h = v\nderiv v = -g
    when h < 0: v = if(v > -0.001, 0, -0.8*v), g = if(v > -0.001, 0, g)"""
    assert es.simulate(es.parse(text), until=10)["h"][-1] == pytest.approx(0, abs=1e-9)


def test_events_that_quicken_without_piling_up():
    text = "state x = 0\nstate n = 0\nderiv x = exp(t)\nwhen x > 1: x = 0, n = n + 1"
    assert es.simulate(es.parse(text), until=10)["n"][-1] == int(np.expm1(10))


def pushed(force, x=0, until=10):
    text = f"state x = {x}\nstate v = 0\nderiv x = v\nderiv v = {force}"
    return es.simulate(es.parse(text), until=until)


def test_sliding_mode_control_by_the_sign():
    reached = 3**0.5 - 1
    run = pushed("-sign(x + v)", x=1, until=5)
    assert run["x"][-1] == pytest.approx(reached * np.exp(reached - 5), rel=1e-6)


@pytest.mark.parametrize("friction", ["0.5*sign(v)", "if(v > 0, 0.5, -0.5)"])
def test_a_block_at_rest_sticks_until_the_spring_pulls_it_free(friction):
    run = pushed(f"0.2*t - x - {friction}", until=8)
    moving = np.maximum(run.time - 2.5, 0)
    assert run["x"] == pytest.approx(0.2 * (moving - np.sin(moving)), abs=1e-6)


def test_a_tank_that_runs_dry_is_told_to_clamp():
    with pytest.raises(es.NumericalError, match="add 'clamp h'"):
        es.simulate(es.parse("state h = 4\nderiv h = -0.5*sqrt(h)"))


@pytest.mark.parametrize(
    ("signal", "wrong_at"),
    [
        ("floor(t/0.1)", 0.3),
        ("mod(t, period) < 0.2", 0.7),
        ("mod(round(t/0.1), 5) < 2", None),
        ("t >= 0.3", None),
        ("floor(t)", None),
    ],
)
def test_round_off_in_the_times_of_steps_is_warned_of(signal, wrong_at):
    text = f"time discrete second step 0.1\nparam period = 0.5\nstate x = 0\nnext x = {signal}"
    starts = [warning.partition(",")[0] for warning in es.simulate(es.parse(text)).warnings]
    assert starts == ([f"at t = {wrong_at}"] if wrong_at else [])


def test_a_queue_that_starts_empty_is_not_overdrawn():
    text = "state q = 0\nflow -> q = 1 + sin(t)\nflow served: q -> = if(q > 0, 1.5, 0)"
    run = es.simulate(es.parse(text), until=6)
    assert run["total(served)"][-1] == pytest.approx(7 - np.cos(6), rel=1e-6)
    assert [warning.partition(",")[0] for warning in run.warnings] == ["from day 0"]
