import numpy as np
import pytest
from analysis.one_line import analysed, model_of

import episteer as es
from episteer.analysis.dynamics.system import NotApplicable, large_system_of, system_of
from episteer.analysis.growth.large_matrix import large_growth_of
from episteer.analysis.growth.projection_matrix import growth_of

SHRINKING = [[0, 0, 5], [0.2, 0.3, 0.1], [0, 0.4, 0.7]]
STAGES = """state J = 5; state A = 1; flow -> J = 2*A; flow J -> A = 0.2*J; flow J -> = 0.3*J
    flow A -> = 0.4*A;"""


def test_the_first_row_is_taken_for_births_where_stages_shrink_and_that_is_said():
    found = analysed(es.linear(SHRINKING, dt=1, start=1))
    assert found.growth.net_reproduction == pytest.approx(5 * 0.2 * 0.4 / (0.7 * 0.3 - 0.04))
    assert any("first row counts as births" in text for text in found.warnings)


def test_a_leslie_matrix_needs_no_guess():
    assert growth_of(system_of(es.load("us-population"))).warnings == ()


def test_growth_leaves_out_events_and_says_so():
    assert "events" in growth_of(system_of(model_of(STAGES + "every 1: A = A/2"))).warnings[0]


def test_a_delay_is_not_dropped_in_silence():
    with pytest.raises(NotApplicable, match="delay"):
        growth_of(system_of(model_of(STAGES.replace("2*A", "2*delay(A, 3)"))))


@pytest.mark.parametrize(
    "model", [es.linear(SHRINKING, dt=1, start=1), model_of(STAGES), es.load("us-population")]
)
def test_sparse_and_dense_matrices_agree(model):
    dense, sparse = growth_of(system_of(model)), large_growth_of(large_system_of(model))
    for key in (
        "rate",
        "net_reproduction",
        "generation_time",
        "stable_structure",
        "reproductive_value",
    ):
        np.testing.assert_allclose(getattr(sparse, key), getattr(dense, key), rtol=1e-7, atol=1e-10)
