"""Models of ecology and mechanics, which rules made for epidemics must not misread."""

import numpy as np
import pytest
from analysis.one_line import analysed


def test_nicholson_bailey_is_linearised_where_both_species_live():
    found = analysed(
        "time discrete; state H = 25; state P = 10;"
        "next H = 2*H*exp(-0.068*P); next P = H*(1 - exp(-0.068*P))"
    )
    assert found.linear.at == pytest.approx({"H": 2 * np.log(2) / 0.068, "P": np.log(2) / 0.068})
    assert np.abs(found.linear.eigenvalues) == pytest.approx((2 * np.log(2)) ** 0.5)


def test_an_empty_patch_that_is_guarded_leaves_r0_defined():
    found = analysed(
        """group p = 0..3; state S[i in p] = if(i == 3, 0, 100); state I[i in p] = (i == 0)
        let N[i in p] = S[i] + I[i]; flow [i in p]: I[i] -> S[i] = 0.1*I[i]
        flow [i in p]: S[i] -> I[i] = S[i]*sum(j in p, if(N[j] > 0, 0.05*I[j]/N[j], 0))"""
    )
    assert found.r0 == pytest.approx(1.5)


def test_a_pendulum_lists_the_nearest_of_its_endless_equilibria():
    found = analysed("state a = 3; state w = 0; deriv a = w; deriv w = -9.81*sin(a) - 0.1*w")
    turns = {round(e.state["a"] / np.pi): e.stability for e in found.equilibria}
    assert (turns[0], turns[1]) == ("stable", "unstable")
    assert len(turns) == 8
    assert max(map(abs, turns)) < 100


@pytest.mark.parametrize(
    "text",
    [
        "state h = 1; state v = 0; deriv h = v; deriv v = -9.81",
        "state x = -1; deriv x = -x",
        "state T = 15; param on = 1; deriv T = 1 - 0.1*T + 2*on; when T > 21: on = 0",
    ],
)
def test_what_is_no_population_has_no_growth_factor(text):
    found = analysed(text)
    assert found.growth is None
    assert "needs a population" in found.declined["growth"]
