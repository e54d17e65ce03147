"""Models past the size of dense matrices, against eigenvalues that their structure gives."""

import numpy as np
import pytest
from analysis.one_line import analysed, model_of
from analysis.seeded.epidemics import Epidemic
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq

from episteer.analysis.dynamics.system import large_system_of, system_of
from episteer.analysis.large import large_parts
from episteer.analysis.r0.reproduction import reproduction_of

AGES_DOSES_REGIONS = """group age = 0..16; group vax = 0..3; group reg = 1..10
    param sus[v in vax] = 1 - 0.25*v; param C[a in age, b in age] = 1 + 3*exp(-abs(a - b))
    param M[r in reg, s in reg] = if(r == s, 0.99, abs(r - s) == 1, 0.005, 0)
    state S[a in age, v in vax, r in reg] = 1e4
    state E[a in age, v in vax, r in reg] = if(a == 5 and v == 0 and r == 1, 1, 0)
    state I[age, vax, reg] = 0; state R[age, vax, reg] = 0
    let P[b in age, s in reg] = sum(v in vax, I[b, v, s])/4e4
    let F[a in age, r in reg] = 0.02*sum(b in age, s in reg, C[a, b]*M[r, s]*P[b, s])
    flow [a in age, v in vax, r in reg]: S[a, v, r] -> E[a, v, r] = sus[v]*F[a, r]*S[a, v, r]
    flow [a in age, v in vax, r in reg]: E[a, v, r] -> I[a, v, r] = E[a, v, r]/3
    flow [a in age, v in vax, r in reg]: I[a, v, r] -> R[a, v, r] = I[a, v, r]/7"""


def test_ages_doses_and_regions():
    found, ages = analysed(AGES_DOSES_REGIONS), np.arange(17)
    contacts = np.linalg.eigvalsh(1 + 3 * np.exp(-np.abs(ages[:, None] - ages))).max()
    known = 0.02 * 7 * 0.625 * contacts * (0.99 + 0.01 * np.cos(np.pi / 11))
    assert (found.r0, found.reproduction.herd_threshold) == pytest.approx((known, 1 - 1 / known))
    assert "2,720 states" in found.declined["equilibria"]
    assert "R0 = 2.02" in str(found)


@pytest.mark.slow
def test_a_long_row_of_regions():
    size = 25_000
    found, _, _ = large_parts(
        model_of(
            f"""group r = 1..{size}; param b[i in r] = 0.2 + 0.1*sin(i/3000)
            state S[r] = 99; state E[r] = 1; state I[r] = 0; state R[r] = 0
            let near[i in 2..{size - 1}] = I[i - 1] + I[i + 1]; let near[1] = I[2]
            let near[{size}] = I[{size - 1}]; let force[i in r] = (b[i]*I[i] + 0.01*near[i])/100
            deriv S[i in r] = -force[i]*S[i]; deriv E[i in r] = force[i]*S[i] - E[i]/3
            deriv I[i in r] = E[i]/3 - I[i]/7; deriv R[i in r] = I[i]/7"""
        ),
        None,
        None,
    )
    own, top = 0.2 + 0.1 * np.sin(np.arange(1, size + 1) / 3000), (size - 1, size - 1)
    known = 7 * eigh_tridiagonal(own, np.full(size - 1, 0.01), True, "i", top)[0]
    assert (found.r0, found.effective_at_start) == pytest.approx((known, 0.99 * known), rel=1e-8)


def test_everybody_meets_everybody_and_the_population_settles_first():
    found, _, _ = large_parts(
        model_of(
            """group g = 1..1000; param a[i in g] = i/1000; state S[g] = 5; state V[g] = 0
            state I[g] = 0.1; let N = sum(S) + sum(V) + sum(I)
            flow [i in g]: S[i] -> I[i] = a[i]*S[i]*sum(j in g, a[j]*I[j])/N
            flow [i in g]: I[i] -> S[i] = 0.1*I[i]; flow [i in g]: S[i] -> V[i] = 0.01*S[i]
            flow [i in g]: V[i] -> S[i] = 0.03*V[i]"""
        ),
        None,
        None,
    )
    assert found.r0 == pytest.approx(7.5 * np.mean((np.arange(1, 1001) / 1000) ** 2), rel=1e-7)


def test_a_leslie_matrix_of_many_ages():
    _, found, _ = large_parts(
        model_of(
            """time discrete; group age = 0..9999; state x[age] = 1
            param m[a in age] = if(2000 <= a < 4000, 1e-3, 0)
            next x[0] = sum(a in age, m[a]*x[a]); next x[a in 1..9999] = 0.9999*x[a - 1]"""
        ),
        None,
        None,
    )
    ages = np.arange(2000, 4000)
    offspring = 1e-3 * 0.9999**ages
    rate = brentq(lambda r: offspring @ np.exp(-r * (ages + 1)) - 1, 0, 1e-2, xtol=1e-16)
    assert (found.rate, found.net_reproduction) == pytest.approx((rate, offspring.sum()), rel=1e-6)
    shape = (0.9999 / found.factor) ** np.arange(10_000)
    np.testing.assert_allclose(found.stable_structure, shape / shape.sum(), rtol=1e-5)
    assert np.flatnonzero(found.reproductive_value).tolist() == list(range(4000))


@pytest.mark.parametrize("seed", range(8))
def test_sparse_and_dense_derivatives_give_the_same_answers(seed):
    model = model_of(Epidemic(seed).text(equations=bool(seed % 2)))
    dense, sparse = (reproduction_of(of(model), frozen=True) for of in (system_of, large_system_of))
    for key in ("r0", "effective_at_start", "herd_threshold"):
        assert getattr(sparse, key) == pytest.approx(getattr(dense, key), rel=1e-6)
