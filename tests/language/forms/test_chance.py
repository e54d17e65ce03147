from pathlib import Path

import pytest

import episteer as es
from episteer.language.writer import write_model

FILE = Path(__file__).parents[1] / "frozen" / "observed.epi"


def test_drifts_and_observations_are_written_back(tmp_path):
    model = es.load(FILE)
    again = es.parse(write_model(model))
    assert (again.observations, again.drifts[0]) == (model.observations, model.drifts[0])
    assert write_model(again) == write_model(model)
    es.save(model, tmp_path / "m.tex")
    assert r"\sim \operatorname{negbin}" in (tmp_path / "m.tex").read_text()
    assert any("'observe'" in warning for warning in es.save(model, tmp_path / "m.xml"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("drift E = 0.1", "cannot drift"),
        ("drift beta = 0.1", "given a drift twice"),
        ("drift size = -1", "not negative"),
        ("drift size = E", "only numbers and params"),
        ("observe x = I", "drawn from a distribution"),
        ("observe x = poison(I)", "drawn from a distribution"),
        ("observe x = normal(I)", "takes 2 values, not 1"),
        ("observe x = poisson(new(E))", "takes a flow"),
        ("observe x = poisson(I) over 0", "positive length"),
        ("observe x = poisson(I) over E", "only numbers and params"),
        ("observe cases = poisson(I)", "observed twice"),
    ],
)
def test_bad_lines_are_refused(line, message):
    with pytest.raises(es.ModelError, match=message) as caught:
        es.parse(FILE.read_text() + line)
    assert caught.value.span.line == 13
