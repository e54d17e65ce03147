"""What each row covers. With k cases a day, a row must expect k times its length."""

import pytest
from fitting.outbreaks import DAYS, SIR, fit_cases

import episteer as es


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (range(1, 9), {"steps": {"k": [3, 6]}}),
        (range(1991, 1999), {"steps": "k=1993,1996", "start": 1990}),
        ([f"2020-03-0{day}" for day in range(2, 10)], {"steps": "k=2020-03-04,2020-03-07"}),
    ],
)
def test_steps_fall_at_the_datas_times(times, options):
    fit = fit_cases(times, [9, 10, 11, 40, 40, 40, 4, 6], **options)
    assert fit.values == pytest.approx({"k": 10, "k_1": 40, "k_2": 5})
    assert es.simulate(fit.model, times=[3, 6, 8])["X"] == pytest.approx([30, 150, 160])


def test_r0_is_given_for_each_step_and_what_follows_a_param_steps_too():
    model = es.parse(SIR.text.replace("beta = 1 in [0.1, 5]", "beta = R0*gamma\nparam R0 = 2"))
    before = es.simulate(SIR, times=DAYS, inputs={"beta": {0: 1.25, 6: 0.4}})
    fit = es.fit(model, {"t": DAYS, "I": before["I"]}, match="I=I", free="R0", steps="R0=6")
    assert (fit.r0.value, fit.r0_after["6"].value) == pytest.approx((2.5, 0.8), rel=1e-5)
    assert len({row[0] for row in fit.rows()}) == 5
