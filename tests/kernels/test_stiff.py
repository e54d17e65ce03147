"""The stiff method: its order, its linear algebra, and the choice of it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import episteer as es
from episteer.kernels import kernel as kernels
from episteer.kernels.frame import Results, Status
from episteer.kernels.kernel import Kernel
from episteer.kernels.loop import dense
from episteer.kernels.lowering import lower
from episteer.kernels.stiff import elimination, linking
from episteer.kernels.system import Request
from episteer.simulation.experiment import prepare
from episteer.simulation.jobs import make_job


def steps_of(run):
    """All steps, and the stiff ones, of the first run."""
    return run._solution.results[0, [Results.STEPS, Results.STIFF_STEPS]]


class OneStep:
    """The emitted step, at a size of the test's choosing."""

    def __init__(self, text, rtol):
        model = es.parse(text)
        self.kernel = Kernel(lower(model, Request()), 1, series=False)
        self.job = make_job(prepare(model, rtol=rtol), self.kernel.system, None)
        self.job.pick(None, 1)
        self.memory, self.address = self.kernel.workspace()
        self.kernel.library.call("advance", self.job.address, self.address, 0)
        self.stiff = self.kernel._stiff_library()
        self.extension = self.stiff.link(self.memory)

    def __getitem__(self, name):
        return self.memory[self.kernel.layout.places[name]]

    def take(self, time, states, size):
        """The solution, by the share of the step."""
        assert self["status"].view(np.int64)[0] == Status.RUNNING
        self["time"][0], self["stiff size"][0], self["slots"][: len(states)] = time, size, states
        self["is stiff"][0], self["stiff last_size"][0] = 1, 0
        self.stiff._library.entry("stiff_step")(self.job.address, self.address, 0)
        terms = self["dense"].reshape(dense.TERMS, -1).copy()
        return lambda x: np.array(dense.basis(x)) @ terms


def test_the_order_is_13_and_that_of_the_dense_output_7():
    step = OneStep("state x = 1\nstate y = 0\nderiv x = -y\nderiv y = x", 1e-12)

    def errors(size):
        solution = step.take(0, [1, 0], size)
        return [abs(solution(x) @ (1, 1j) - np.exp(1j * x * size)) for x in (1, 0.34)]

    # A method of order p has local errors of order p + 1.
    assert np.log2(errors(2.4)[0] / errors(1.6)[0]) / np.log2(1.5) - 1 == pytest.approx(
        13, abs=0.15
    )
    assert np.log2(errors(1)[1] / errors(0.5)[1]) - 1 == pytest.approx(7, abs=0.3)


def test_the_error_between_the_nodes_is_seen_at_any_stiffness():
    """Prothero and Robinson's equation, whose solution is 2 + sin t."""
    step = OneStep("param k = 1\nstate x = 2\nderiv x = cos(t) - k*(x - 2 - sin(t))", 1e-9)
    for k in 10.0 ** np.arange(-1, 10):
        step["slots"][1] = k
        solution = step.take(0.5, [2 + np.sin(0.5)], 2.0)
        worst = max(abs(solution(x)[0] - 2 - np.sin(0.5 + 2 * x)) for x in np.linspace(0, 1, 41))
        estimate = np.sqrt(step["stiff squared_error"][0]) * 1e-9 * (2 + np.sin(2.5))
        assert 0.5 < estimate / worst < 5


def test_a_ring_with_a_common_total_has_sparse_factors():
    size = 300
    model = es.parse(f"""
    group g = 0..{size - 1}
    state x[a in g] = 1 + sin(a)
    let mean = sum(b in g, x[b])/{size}
    flow [a in 0..{size - 2}]: x[a] -> x[a + 1] = 1e3*(x[a] - x[a + 1])
    flow x[{size - 1}] -> x[0] = 1e3*(x[{size - 1}] - x[0])
    flow [a in g]: x[a] -> = 0.1*(a < 100)*mean + 0.2*x[a]
    """)
    run = es.simulate(model, times=[2])
    shift = np.roll(np.eye(size), 1, axis=0)
    matrix = 1e3 * (shift + shift.T) - (2e3 + 0.2) * np.eye(size)
    matrix[:100] -= 0.1 / size
    assert run["x"][0] == pytest.approx(expm(2 * matrix) @ (1 + np.sin(range(size))), rel=1e-8)
    assert steps_of(run)[0] < 200
    jacobian = linking.Jacobian(lower(model, Request()))
    assert elimination.plan(size, jacobian.unknowns, jacobian.entries()).entries < 30 * size


MIXING = """
group g = 0..59
param k = 1e6
param C[a in g, b in g] = 1/(1 + abs(a - 2*b))
state x[a in g] = 1 + a
deriv x[a in g] = k*(tanh(sum(b in g, C[a, b]*x[b])/100) - x[a]) + 1
"""


def test_dense_mixing_inside_a_function(monkeypatch):
    a = np.arange(60)
    mixing, x = 1 / (1 + abs(a[:, None] - 2 * a)), np.ones(60)
    for _ in range(100):
        x = np.tanh(mixing @ x / 100) + 1e-6
    run = es.simulate(es.parse(MIXING), times=[100])
    assert run["x"][0] == pytest.approx(x, rel=1e-8)
    assert steps_of(run)[0] < 200
    # With no room for the factors of a whole vector of runs, they go one at a time.
    monkeypatch.setattr(kernels, "_MOST_WORKSPACE", 100_000)
    batch = es.simulate(es.parse(MIXING), times=[100], values={"k": [1e6, 1e6]})
    assert batch["x"][1, 0] == pytest.approx(x, rel=1e-8)


def test_factors_that_do_not_fit_are_a_quick_refusal(monkeypatch):
    monkeypatch.setattr(elimination, "MOST_ENTRIES", 1000)
    with pytest.raises(es.NumericalError, match="too many of its 60 states"):
        es.simulate(es.parse(MIXING), times=[1e4])


def test_six_thousand_stiff_states():
    model = es.parse("group g = 0..5999\nstate x[g] = 1\nderiv x[a in g] = -1e7*(x[a] - 2)")
    run = es.simulate(model)
    assert run["x"][1:] == pytest.approx(2, rel=1e-9)
    assert steps_of(run)[0] < 100


def test_a_run_that_is_stiff_for_a_while_goes_back():
    model = es.parse("""
    input k = 1e8
    state x = 1
    state c = 1
    state s = 0
    deriv c = -s
    deriv s = c
    deriv x = k*(c - x) - s
    """)
    run = es.simulate(model, until=2000, inputs={"k": {20: 0.1}})
    assert run["x"] == pytest.approx(np.cos(run.time), abs=1e-6)
    steps, stiff = steps_of(run)
    assert 0 < stiff < 100 < steps < 10_000


@pytest.mark.parametrize("name", ["sir", "seir", "covid-masks", "sir-ages"])
def test_plain_models_compile_no_stiff_method(name, monkeypatch):
    monkeypatch.setattr(linking, "StiffLibrary", None)
    assert es.simulate(es.load(name))._solution.stiff == ()


VAN_DER_POL = "param mu = 1\nstate x = 2\nstate v = 0\nderiv x = v\nderiv v = mu*(1 - x^2)*v - x"


def test_a_lane_s_bits_depend_on_no_neighbour(monkeypatch):
    model, mu = es.parse(VAN_DER_POL), np.geomspace(0.1, 1e4, 37)
    batch = es.simulate(model, until=1000, values={"mu": mu}, threads=2)
    assert 0 < len(batch._solution.stiff) < len(mu)
    backwards = es.simulate(model, until=1000, values={"mu": mu[::-1]}, threads=1)
    assert (batch["x"] == backwards["x"][::-1]).all()
    monkeypatch.setenv("EPISTEER_LANES", "1")
    assert (es.simulate(model, until=1000, values={"mu": mu})["x"] == batch["x"]).all()


def test_the_oregonator():
    """The value is from the Test Set for IVP Solvers (problem OREGO)."""
    model = es.parse("""
    state x = 1
    state y = 2
    state z = 3
    deriv x = 77.27*(y + x*(1 - 8.375e-6*x - y))
    deriv y = (z - (1 + x)*y)/77.27
    deriv z = 0.161*(x - z)
    """)
    for rtol in (1e-3, 1e-6, 1e-9, 1e-12):
        run = es.simulate(model, times=[360], rtol=rtol)
        ends = [run[name][0] for name in "xyz"]
        assert ends == pytest.approx(
            (1.000814870318523, 1228.178521549917, 132.0554942846706), 10 * rtol
        )
        assert steps_of(run)[0] < 2500


def test_a_corner_early_in_a_step_is_seen():
    model = es.parse("""
    param corner = 1
    state x = 1
    state fast = 1
    state area = 0
    deriv x = -x/50
    deriv fast = 1e8*(x - fast)
    deriv area = max(fast, corner) - corner
    """)
    corner = np.linspace(0.2, 0.9, 300)
    runs = es.simulate(model, times=[100], values={"corner": corner})
    exact = 50 * (1 - corner + corner * np.log(corner))
    assert runs["area"][:, 0] == pytest.approx(exact, rel=2e-7)


def test_an_event_that_keeps_a_count_from_going_negative():
    model = es.parse("""
    state I = 1
    state V = 1
    flow I -> = 30*I
    flow -> V = 500*I
    flow V -> = 4000*V
    when V < 0: V = 0
    """)
    for atol in (None, 1e-9, 1e-12):
        run = es.simulate(model, until=100, step=0.1, atol=atol)
        assert run["V"][1:] == pytest.approx(np.exp(-30 * run.time[1:]) * 500 / 3970, abs=1e-8)


@pytest.mark.parametrize("atol", [None, 1e-10])
@pytest.mark.parametrize("speed", [3, 30, 3000])
def test_a_second_wave_is_never_damped_in_silence(speed, atol):
    """Births bring the infection back from far below the smallest number."""
    model = es.parse(f"""
    state S = 0.99
    state E = 0
    state I = 0.01
    flow -> S = 1e-4*(1 - S)
    flow S -> E = 4*{speed}*S*I
    flow E -> I = 1e6*E
    flow I -> = {speed}*I
    """)
    run = es.simulate(model, times=[20_000], atol=atol)
    assert run._solution.stiff == (0,)
    assert "fell below the absolute tolerance and grew again" in run.warnings[0]
    assert run["S"][0] < 0.6


def test_a_stiff_run_can_slide():
    text = "state S = 90\nstate V = 0\nstate seen = 0\nderiv seen = 1e8*(V - seen)\n"
    run = es.simulate(es.parse(text + "flow -> S = 10\nflow S -> V = if(S > 0, 100, 0)"), until=9)
    assert run._solution.stiff == run._solution.sliding == (0,)
    assert run["seen"][1:] == pytest.approx(90 + 10 * run.time[1:], rel=1e-7)


RATE_LAWS = ["{a}", "{a}*{b}", "{a}/(0.3 + {a})", "{a}*exp(-{b})", "{a}*(1.5 + sin(t))", "{a}^2"]


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_with_events_agree_with_scipy(seed):
    generator = np.random.default_rng(seed)
    size = int(generator.integers(3, 8))
    ends = [(k, (k + 1) % size) for k in range(size)]
    ends += [tuple(generator.choice(size, 2, replace=False)) for _ in range(size)]
    speeds = 10 ** generator.uniform(-1, 6, len(ends))
    speeds[:2] = 1e6, 1.0
    laws = [
        f"{speed}*"
        + generator.choice(RATE_LAWS).format(a=f"x{a}", b=f"x{generator.integers(size)}")
        for speed, (a, _) in zip(speeds, ends, strict=True)
    ]
    start = generator.uniform(0.5, 2, size)
    lines = [f"state x{k} = {x}" for k, x in enumerate(start)] + ["state dose = 0"]
    lines += [f"flow x{a} -> x{b} = {law}" for (a, b), law in zip(ends, laws, strict=True)]
    lines += ["deriv dose = 0.2 + 0.1*x1", "when dose > 1: dose = 0, x0 = x0 + 0.5"]
    times = np.linspace(0, 12, 25)
    run = es.simulate(es.parse("\n".join(lines)), times=times)

    change = np.zeros((size + 1, len(ends) + 1))
    for flow, (a, b) in enumerate(ends):
        change[a, flow], change[b, flow] = -1, 1
    change[-1, -1] = 1
    code = compile(", ".join([*laws, "0.2 + 0.1*x1"]).replace("^", "**"), "rates", "eval")

    def rates(t, y):
        return change @ eval(code, {"exp": np.exp, "sin": np.sin, "t": t}, dict(zip(names, y)))  # noqa: B905

    def full(_, y):
        return y[-1] - 1

    full.terminal, names = True, [f"x{k}" for k in range(size)]
    time, state, expected = 0.0, np.append(start, 0), np.empty((size + 1, len(times)))
    while True:
        ahead = times[times >= time]
        part = solve_ivp(
            rates, (time, 12), state, "LSODA", ahead, events=full, rtol=1e-11, atol=1e-15
        )
        expected[:, np.isin(times, part.t)] = part.y
        if not part.status:
            break
        time, state = part.t_events[0][0], part.y_events[0][0]
        state[0], state[-1] = state[0] + 0.5, 0
    assert run._solution.stiff == (0,)
    found = np.array([run[name] for name in (*names, "dose")])
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert not any("tighter" in warning for warning in run.warnings)
