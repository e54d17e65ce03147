import numpy as np
import pytest
from scipy.stats import qmc

import episteer as es
from episteer.ensembles.cases import case_values
from episteer.ensembles.designs import (
    Grid,
    Levels,
    Range,
    Saltelli,
    Sample,
    read_scenarios,
    read_vary,
)
from episteer.model.values import starting_values

AXES = {"a": Range(0.1, 0.5), "b": Levels((1.0, 2.0, 7.0)), "c": Range(1e-4, 1.0, log=True)}


def test_every_form_of_a_range():
    model = es.load("sir-ages")
    vary = {"q": None, "gamma": (0.1, 1, "log"), "I[ adult ]": [1, 2], "u": (0, 0.5)}
    assert read_vary(model, vary) == {
        "q": Range(0.01, 0.1),
        "gamma": Range(0.1, 1, True),
        "I[adult]": Levels((1, 2)),
        "u": Range(0, 0.5),
    }
    assert read_vary(model, "q") == read_vary(model, ["q"]) == {"q": Range(0.01, 0.1)}


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"bta": (0, 1)}, "did you mean 'beta'"),
        ({"force": (0, 1)}, "is computed"),
        ({"gamma": None}, "declares no range"),
        ({"beta": (1, 0)}, "must rise"),
        ({"beta": (0, 1, "log")}, "above zero"),
        ({"beta": (0, np.inf)}, "finite"),
        ({"beta": 3}, "cannot vary"),
        ({"beta": []}, "cannot vary"),
        ({"beta": "0..1"}, "is a text"),
        ({}, "must map names"),
        (7, "must map names"),
    ],
)
def test_bad_ranges_are_refused(vary, message):
    with pytest.raises(es.UsageError, match=message):
        read_vary(es.load("sir"), vary)


def test_a_grid_has_every_combination_with_round_values():
    cases = Grid(AXES, 5).cases()
    wanted = np.meshgrid(
        [0.1, 0.2, 0.3, 0.4, 0.5], [1, 2, 7], [1e-4, 1e-3, 1e-2, 1e-1, 1], indexing="ij"
    )
    assert cases["a"].tolist() == wanted[0].ravel().tolist()
    assert cases["b"].tolist() == wanted[1].ravel().tolist()
    np.testing.assert_allclose(cases["c"], wanted[2].ravel(), rtol=1e-14)


def test_a_huge_grid_is_refused_at_once():
    with pytest.raises(es.UsageError, match="the limit is"):
        Grid({"x": Range(0, 1), "y": Range(0, 1)}, 10**6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("design", [Grid(AXES, 7), Sample(AXES, 150, 3), Saltelli(AXES, 32, 3)])
def test_any_stretch_of_a_design_is_that_stretch_of_the_whole(design):
    whole = design.cases()
    for first, stop in [(0, 1), (0, 13), (13, 14), (77, 1000)]:
        for name, column in design.cases(first, stop).items():
            assert column.tolist() == whole[name][first:stop].tolist()


def test_a_sample_is_more_even_than_random_points():
    cases = Sample({"x": Range(0, 1), "y": Range(0, 1)}, 256).cases()
    random = np.random.default_rng(0).random((256, 2))
    assert qmc.discrepancy(np.column_stack(list(cases.values()))) < qmc.discrepancy(random) / 20


def test_a_group_of_sobol_cases_swaps_one_name_at_a_time():
    rows = np.column_stack(list(Saltelli(AXES, 4).cases().values())).reshape(4, 5, 3)
    for a, b, *swapped in rows:
        np.testing.assert_array_equal(swapped, np.where(np.eye(3), b, a))


def test_scenarios_skip_a_samplers_columns_and_refuse_a_slip(tmp_path):
    model, path = es.load("sir"), tmp_path / "cases.csv"
    path.write_text("chain,Beta,r0,weight,note\n0,0.2,2,1,low\n1,0.4,4,1,high\n")
    table = read_scenarios(model, path)
    assert {name: x.tolist() for name, x in table.cases().items()} == {"beta": [0.2, 0.4]}
    assert len(table.warnings) == 1 and table.warnings[0].endswith("'weight'")
    with pytest.raises(es.DataError, match="did you mean 'gamma'"):
        read_scenarios(model, {"beta": [0.2], "gama": [0.1]})
    with pytest.raises(es.DataError, match="no column"):
        read_scenarios(model, {"weight": [0.2]})


def started(model, cases, **options):
    cases = {name: np.array(column, dtype=float) for name, column in cases.items()}
    return starting_values(model, case_values(model, cases, **options)).arrays


def test_balance_keeps_the_total():
    start = started(es.load("covid-masks"), {"E": [0.045, 0.245]}, balance="S")
    np.testing.assert_allclose(start["S"], [0.9, 0.7])


def test_balance_does_not_count_twice_what_already_follows():
    np.testing.assert_allclose(started(es.load("sir"), {"I0": [0.2]}, balance="S")["S"], [0.8])


def test_balance_works_within_each_group():
    start = started(es.load("sir-ages"), {"R[child]": [100, 200, 300]}, balance="S")
    np.testing.assert_allclose(start["S"][0], [19900, 19800, 19700])
    np.testing.assert_allclose(start["S"][1], 59990)


def test_a_grouped_name_takes_one_value_a_case_even_when_the_sizes_agree():
    start = started(es.load("sir-ages"), {"I": [1, 2, 3]})
    assert start["I"].tolist() == [[1, 2, 3]] * 3


@pytest.mark.parametrize(
    ("balance", "message"), [("S", "below zero"), ("E", "cannot be varied"), ("q", "not a state")]
)
def test_impossible_balances_are_refused(balance, message):
    with pytest.raises(es.UsageError, match=message):
        started(es.load("covid-masks"), {"E": [0.1, 0.99]}, balance=balance)
