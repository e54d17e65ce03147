"""The filter against Kalman's, an exact forward filter, and SciPy's densities."""

import numpy as np
import pytest
from scipy import linalg, stats
from simulation.filtering.filters import filter_of, series_of

import episteer as es
from episteer.kernels.stochastic.resampling import resample
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.smoothing import run_filter

# w = log(b) is a random walk, and x follows it, so the pair is linear and normal.
LINEAR = """
    param b = 1
    drift b = 0.3
    state x = 1
    deriv x = log(b) - 0.5*x
    observe y = normal(x, 0.25)
"""
LEVELS = np.array([0.7, 0.1, 0.6, 0.9, np.nan, 0.2, -0.6, -0.3, -1.0, -0.4])


def kalman(step, noise):
    """The log-likelihood, and the smoothed means and sds of (x, w) after each step."""
    mean, cov, total, kept = np.array([1.0, 0.0]), np.zeros((2, 2)), 0.0, []
    for y in LEVELS:
        ahead = mean, cov = step @ mean, step @ cov @ step.T + noise
        if not np.isnan(y):
            spread = cov[0, 0] + 0.25**2
            total += stats.norm.logpdf(y, mean[0], spread**0.5)
            gain = cov[0] / spread
            mean, cov = mean + gain * (y - mean[0]), cov - np.outer(gain, cov[0])
        kept.append((ahead, (mean, cov)))
    smooth = [kept[-1][1]]
    for (_, (mean, cov)), (ahead, _) in zip(kept[-2::-1], kept[:0:-1], strict=True):
        gain, later = cov @ step.T @ np.linalg.inv(ahead[1]), smooth[-1]
        smooth.append(
            (mean + gain @ (later[0] - ahead[0]), cov + gain @ (later[1] - ahead[1]) @ gain.T)
        )
    means, covs = map(np.array, zip(*smooth[::-1], strict=True))
    return total, means, np.sqrt(covs[:, [0, 1], [0, 1]])


def in_continuous_time():
    """The step and its noise over one unit, by Van Loan's exponential."""
    drift, diffusion = np.array([[-0.5, 1], [0, 0]]), np.diag([0, 0.3**2])
    both = linalg.expm(np.block([[-drift, diffusion], [np.zeros((2, 2)), drift.T]]))
    return both[2:, 2:].T, both[2:, 2:].T @ both[:2, 2:]


@pytest.mark.parametrize("discrete", [False, True])
def test_a_linear_model_agrees_with_the_kalman_filter_and_smoother(discrete):
    text, known = LINEAR, in_continuous_time()
    if discrete:
        text = "time discrete\n" + LINEAR.replace("deriv x = log(b) -", "next x = log(b) +")
        known = np.array([[0.5, 1], [0, 1]]), np.diag([0, 0.3**2])
    dt = None if discrete else 0.125
    built = filter_of(text, range(1, 11), LEVELS, method="ode", dt=dt, watch=["x", "log(b)"])
    found, (total, means, sds) = run_filter(built, 6000, seed=1), kalman(*known)
    assert found.log_likelihood_se[0] < 0.05
    assert found.log_likelihood[0] == pytest.approx(total, abs=0.1)
    for at, name in enumerate(["x", "log(b)"]):
        draws = found.smoothed[name][0, :, 1:]
        assert draws.mean(axis=0) == pytest.approx(means[:, at], abs=0.03)
        assert draws.std(axis=0) == pytest.approx(sds[:, at], rel=0.1, abs=1e-9)
    assert found.warnings() == ()


def test_the_default_step_of_a_drift_is_accurate_and_the_error_is_the_true_spread():
    built = filter_of(LINEAR, range(1, 11), LEVELS, method="ode")
    found = run_filter(built, 100, values={"b": np.ones(60)}, seed=2, smooth=False)
    assert found.log_likelihood.mean() == pytest.approx(kalman(*in_continuous_time())[0], abs=0.1)
    typical = np.sqrt((found.log_likelihood_se**2).mean())
    assert typical == pytest.approx(found.log_likelihood.std(), rel=0.3)


def test_a_long_past_is_smoothed_from_enough_ancestors():
    reports = np.sin(np.arange(150) / 5)
    built = filter_of(LINEAR, range(1, 151), reports, method="ode", watch=["x"])
    found = run_filter(built, 1000, seed=1, repeats=1)
    assert found.given_until[0, 20] < 150 == found.given_until[0, -3]
    assert (found.given_until[0] >= found.smoothed.time).all()
    # Kalman's smoother has an sd of 0.15 throughout.
    assert found.smoothed["x"][0, :, 10:-5].std(axis=0) == pytest.approx(0.15, rel=0.35)


PEOPLE, CASES = 7, [1, 0, 2, 1, 0, 1]
COUNTS = f"""
    param beta = 1.5
    state S = {PEOPLE - 2}
    state I = 2
    flow infection: S -> I = beta*S*I/{PEOPLE}
    flow recovery: I -> = 0.5*I
    observe cases = poisson(0.8*new(infection) + 0.1)
"""
STATES = [(s, i) for s in range(PEOPLE - 1) for i in range(PEOPLE + 1 - s)]


def over_one_unit(method, beta):
    matrix, at = np.zeros((len(STATES), len(STATES))), STATES.index
    for s, i in STATES:
        if method == "binomial":
            for new, gone in np.ndindex(s + 1, i + 1):
                chance = stats.binom.pmf(new, s, -np.expm1(-beta * i / PEOPLE * 0.25))
                chance *= stats.binom.pmf(gone, i, -np.expm1(-0.5 * 0.25))
                matrix[at((s, i)), at((s - new, i + new - gone))] += chance
            continue
        for to, rate in (((s - 1, i + 1), beta * s * i / PEOPLE), ((s, i - 1), 0.5 * i)):
            if rate:
                matrix[at((s, i)), [at((s, i)), at(to)]] += -rate, rate
    return np.linalg.matrix_power(matrix, 4) if method == "binomial" else linalg.expm(matrix)


def forward(method, beta):
    """The log-likelihood, and the mean of I after the last report."""
    step, (s, i) = over_one_unit(method, beta), np.transpose(STATES)
    chances = np.eye(len(STATES))[STATES.index((PEOPLE - 2, 2))]
    for y in CASES:
        chances = chances @ (step * stats.poisson.pmf(y, 0.8 * abs(s[:, None] - s) + 0.1))
    return np.log(chances.sum()), chances @ i / chances.sum()


@pytest.mark.parametrize(("method", "dt"), [("exact", None), ("binomial", 0.25)])
def test_a_count_model_agrees_with_the_exact_forward_filter(method, dt):
    built, betas = filter_of(COUNTS, range(1, 7), CASES, method=method, dt=dt, watch=["I"]), [1, 3]
    found = run_filter(built, 4000, values={"beta": betas}, seed=1, smooth=False)
    totals, ill = np.transpose([forward(method, beta) for beta in betas])
    assert found.log_likelihood == pytest.approx(totals, abs=0.05)
    assert found.particles["I"].mean(axis=1) == pytest.approx(ill, abs=0.05)
    assert found.particles.increments.sum(axis=0) == pytest.approx(found.log_likelihood)
    # Even three particles give the likelihood without bias, if copies go on independently.
    few = built.assimilate(built.start(3, filters=20_000, seed=1))
    ratios = np.exp(few.log_likelihood - forward(method, 1.5)[0])
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / 20_000**0.5)


def test_each_noise_with_its_own_intervals_replicates_gaps_and_columns():
    model = es.parse("""
        group age = young, old
        param size = 4
        param rate[age] = [0.1, 0.3]
        state I[age] = 100
        state R = 5
        flow ending[a in age]: I[a] -> R = rate[a]*I[a]
        output ended = sum(a in age, new(ending[a]))
        observe a = normal(I[young], 2 + 0.1*I[old])
        observe b = lognormal(new(R), 0.3)
        observe c = poisson(0.5*ended)
        observe d = negbin(sum(a in age, effort*rate[a]*new(ending[a])), size)
        observe e = binomial(tested, I[old]/100)
    """)
    tested, effort = np.array([20, 30, 0]), np.array([1, 2.0])
    series = [
        series_of(model, [0, 2, 2], [98, 80, 85]),
        series_of(model, [3, 4, 5], [60, 50, 33], [0, 1, 2], 1),
        series_of(model, [7, 1.5, 3], [9, 20, np.nan], [4, -1, 1.5], 2),
        series_of(model, [2, 6], [0, 11], None, 3, effort=effort),
        series_of(model, [1, 4, 5], [15, 7, 0], None, 4, tested=tested),
    ]

    def ill(time):
        return 100 * np.exp(-np.outer([0.1, 0.3], time))

    def ended(begin, end):
        return ill(begin) - ill(end)

    mean = effort * ([0.1, 0.3] @ ended([1, 5], [2, 6]))
    known = [
        stats.norm.logpdf([98, 80, 85], ill([0, 2, 2])[0], 2 + 0.1 * ill([0, 2, 2])[1]),
        stats.lognorm.logpdf([60, 50, 33], 0.3, scale=ended([0, 1, 2], [3, 4, 5]).sum(axis=0)),
        stats.poisson.logpmf([9, 20], 0.5 * ended([4, 0], [7, 1.5]).sum(axis=0)),
        stats.nbinom.logpmf([0, 11], 4, 4 / (4 + mean)),
        stats.binom.logpmf([15, 7, 0], tested, ill([1, 4, 5])[1] / 100),
    ]
    built = Filter(model, series, method="ode")
    found = built.assimilate(built.start(3, seed=1))
    assert found.log_likelihood[0] == pytest.approx(sum(map(np.sum, known)), abs=1e-5)
    assert not found.marks


@pytest.mark.parametrize("count", [1, 7, 8, 50])
def test_resampling_gives_each_particle_its_share_to_within_one(count):
    rng, filters = np.random.default_rng(count), 300
    logs = rng.normal(-5000, 3, (filters, count))
    logs[rng.random(logs.shape) < 0.3] = logs[0] = -np.inf
    found, alive = resample(logs, np.arange(filters), 1), np.isfinite(logs).any(axis=1)
    children = np.bincount(found.parents.ravel(), minlength=logs.size).reshape(logs.shape)
    weights = np.exp(logs[alive] + 5000)
    due = count * weights / weights.sum(axis=1, keepdims=True)
    assert (abs(children[alive] - due) < 1).all()
    assert abs((children[alive] - due).mean(axis=0)).max() < 0.1
    assert found.log_mean[alive] == pytest.approx(np.log(weights.mean(axis=1)) - 5000, abs=1e-9)
    assert found.effective[alive] == pytest.approx(count**2 / (due**2).sum(axis=1))
    assert (children[~alive] == 1).all()
    assert (found.log_mean[~alive] == -np.inf).all()
