import numpy as np
import pytest

import episteer as es
from episteer.language.writer import write_model

TEXT = """
group stage = 1..2
param weights[stage] = [1, 3]
param earlier = 40
state I = 8
state R = 0
stay I = 2 in 2 stages from weights
flow recovery: I -> R = leaving(I) from earlier
"""


def test_a_total_counts_from_a_param_and_stages_start_filled():
    model = es.parse(write_model(es.parse(TEXT)))
    run = es.simulate(model, times=[0, 1], values={"I": 4})
    left = (3 + 1 * (1 + 1)) * np.exp(-1)
    assert run["stages(I)"][0] == pytest.approx([1, 3])
    assert run["total(recovery)"] == pytest.approx([40, 44 - left])
    assert run["2*total(recovery)"] == pytest.approx([80, 88 - 2 * left])
    assert run["new(recovery)"] == pytest.approx([0, 4 - left])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("from earlier", "from 40", "a param with one number"),
        ("from earlier", "from R", "a param with one number"),
        ("from weights", "from earlier", "a param with 2 numbers"),
        ("[1, 3]", "[-1, 3]", "cannot be negative"),
    ],
)
def test_what_follows_from_is_checked(old, new, message):
    with pytest.raises(es.ModelError, match=message):
        es.parse(TEXT.replace(old, new))


def test_other_formats_hold_them(tmp_path):
    es.save(es.parse(TEXT), tmp_path / "m.tex")
    assert "counts from" in (tmp_path / "m.tex").read_text()


def test_only_the_warnings_of_a_fit_are_repeated():
    header = "# Fitted to a.csv. Time 0 is 3.\n# Warning: not converged\n"
    assert es.parse(header + TEXT).warnings == ("model comes with a warning: not converged",)
    assert es.parse("# Warning: a remark\n" + TEXT).warnings == ()
