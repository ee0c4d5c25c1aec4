import sys

import control
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import djmpc
from tests.helpers import random_system

s = control.tf("s")
z = control.tf([1, 0], [1], 0.5)
LAG = control.ss(-1, 1, 1, 0)
TIME = 0.1 * np.arange(40)
INPUT = np.random.default_rng(0).normal(size=40)


def test_python_control_both_ways():
    rng = np.random.default_rng(0)
    system, u = random_system(rng), rng.normal(size=(9, 2))
    theirs = djmpc.to_control(system.plant, dt=0.5)
    data = djmpc.from_control(control.forced_response(theirs, 0.5 * np.arange(9), u.T))
    np.testing.assert_allclose(data.y, system.respond(u)[0], atol=1e-12)
    np.testing.assert_allclose(
        djmpc.record(djmpc.from_control(theirs), data.u).y, data.y, atol=1e-12
    )
    back = djmpc.to_control(data)
    np.testing.assert_array_equal(back.inputs, u.T)
    assert back.time[-1] == 4
    assert djmpc.to_control(system.plant).isdtime(strict=True)


def test_a_continuous_system_is_never_taken_for_a_discrete_one():
    lag = control.tf([1], [1, 1])
    with pytest.raises(ValueError, match="continuous"):
        djmpc.from_control(lag)
    y = djmpc.record(djmpc.from_control(lag, dt=0.1), np.ones(20)).y[:, 0]
    np.testing.assert_allclose(y, 1 - np.exp(-0.1 * np.arange(20)), atol=1e-12)


def test_a_missing_extra_names_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r'pip install "djmpc\[control\]"'):
        djmpc.to_control(djmpc.plants.four_tank())


def assert_same_response(plant, system, dt=None):
    """Compare each entry with python-control's own, which it can realise and sample alone."""
    points = np.exp(1j * np.array([0.01, 0.3, 2.0]))
    ours = djmpc.to_control(plant)(points, squeeze=False)
    for row, column in np.ndindex(system.noutputs, system.ninputs):
        entry = system[row, column]
        theirs = (entry if dt is None else control.ss(entry).sample(dt))(points)
        size = np.abs(theirs).max() or np.abs(ours).max()
        np.testing.assert_allclose(ours[row, column], theirs, rtol=1e-6, atol=1e-9 * size)


def assert_draws_and_tabulates(response, rows, columns):
    response.plot()
    plt.close("all")
    table = response.to_pandas()
    assert len(table) == rows
    assert set(table.columns) == {"time", *columns}
    return table


@pytest.mark.parametrize(
    ("entries", "states", "lag"),
    [
        ([[1 / (3 * s + 1), 2 / (5 * s + 1)]], 2, 2),
        ([[1 / (s + 1), (s + 3) / (s + 1)]], 1, 1),
        ([[1 / s, 2 / s], [3 / s, 6 / s], [0 * s, 2 + 0 * s]], 1, 1),
        ([[1 / s**2, 1 / (s * (s + 1))]], 3, 3),
        ([[1 / s**3], [1 / s**2], [1 / s]], 3, 1),
        ([[1 / (s - 1)], [1 / ((s - 1) * (s + 2))]], 2, 1),
        ([[1 / (s**2 + 1), s / (s**2 + 1)]], 2, 2),
        ([[1e-9 / (s + 1), 1e-3 / (s + 1)], [1 / (s + 2), 1e6 / (s + 2)]], 2, 1),
        ([[1 / (s + 1), 1 / (s + 1.001)]], 2, 2),
        ([[1 / (z - 1), 1 / (z**4 * (z - 1))]], 5, 5),
        ([[2 + 0 * s, 0 * s]], 0, 1),
    ],
)
def test_a_transfer_matrix_gets_the_fewest_states(entries, states, lag):
    system = control.combine_tf(entries)
    plant = djmpc.from_control(system, dt=0.5)
    assert plant.states == states
    assert_same_response(plant, system, None if system.dt else 0.5)
    djmpc.StateSpace(plant, lag=lag, horizon=3)


@given(st.integers(0, 2**32))
def test_any_system_survives_the_way_through_a_transfer_matrix(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(1, [6, 4, 4])
    A, B, C, D = random_system(rng, n, m, p, radius=rng.uniform(0.5, 1.05))
    is_continuous = rng.random() < 0.5
    system = control.ss(A - np.eye(n), B, C, D) if is_continuous else control.ss(A, B, C, D, 0.5)
    plant = djmpc.from_control(control.tf(system), dt=0.5)
    assert plant.states == n
    u = rng.normal(size=(m, 30))
    theirs = control.forced_response(system.sample(0.5) if is_continuous else system, inputs=u)
    ours = control.forced_response(djmpc.to_control(plant, dt=0.5), inputs=u)
    np.testing.assert_allclose(ours.y, theirs.y, atol=1e-7)


def test_other_kinds_of_linear_system():
    zpk = control.zpk([-3], [-1 + 1j, -1 - 1j], 2)
    joined = control.interconnect(
        [
            control.ss(zpk, inputs="u", outputs="v"),
            control.ss(-1, 1, 1, 2, inputs="v", outputs="y"),
        ],
        inputs="u",
        outputs="y",
    )
    for system in (zpk, joined):
        plant = djmpc.from_control(system, dt=0.1)
        theirs = control.ss(system).sample(0.1)
        for name in "ABCD":
            np.testing.assert_allclose(getattr(plant, name), getattr(theirs, name), atol=1e-13)


def test_a_slow_process_keeps_its_small_coefficients():
    plant = djmpc.from_control((500 * s + 1) / (3000 * s + 1) ** 5, dt=600)
    theirs = control.step_response((s / 6 + 1) / (s + 1) ** 5, 0.2 * np.arange(50))
    np.testing.assert_allclose(djmpc.record(plant, np.ones(50)).y[:, 0], theirs.outputs, atol=1e-12)


@pytest.mark.parametrize("timebase", [0, None, True, 0.1])
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_static_gain_suits_every_timebase(timebase, dt):
    for system in (control.tf(4, 2, timebase), control.ss([], [], [], 2, timebase)):
        plant = djmpc.from_control(system, dt=dt)
        assert plant.states == 0
        assert djmpc.to_control(plant, dt=dt).dcgain() == 2


@pytest.mark.parametrize(
    ("source", "dt", "message"),
    [
        (s + 1, 0.1, "improper"),
        (control.combine_tf([[1 / (z + 1), z]]), None, r"from u\[1\] to y\[0\] is improper"),
        (control.frd(LAG, [1, 2]), 0.1, "fit a transfer function"),
        (control.nlsys(lambda t, x, u, _: u - x**3, states=1, inputs=1), 0.1, "linearize"),
        (control.ss(0.5, 1, 1, 0, None), None, "continuous or discrete"),
        (control.ss(0.5, 1, 1, 0, np.nan), 0.1, "dt is nan"),
        (control.ss(0.5, 1, 1, 0, 1e-9), 2e-9, "already sampled"),
        (control.ss(np.nan, 1, 1, 0), 0.1, "NaN"),
        (1 / (s - 1), 1e4, "overflows"),
        (LAG, True, "Give a sample time"),
        ([LAG], 0.1, "one at a time"),
        ([], None, "not list"),
        (control.initial_response(LAG, TIME, 1), None, "no inputs"),
        (control.impulse_response(LAG, TIME), None, "Sample the system first"),
        (control.step_response(LAG, TIME), 0.2, "already sampled"),
        (control.input_output_response(LAG, TIME**2, 1), None, "even time steps"),
    ],
)
def test_what_cannot_come_in_says_why(source, dt, message):
    with pytest.raises(ValueError, match=message):
        djmpc.from_control(source, dt=dt)


@pytest.mark.parametrize("dt", [0, -1, np.nan, np.inf, False, "1", [0.1], 1j])
def test_a_bad_sample_time_is_refused(dt):
    for system in (LAG, control.ss(0.5, 1, 1, 0, True)):
        with pytest.raises(ValueError, match="dt must be positive"):
            djmpc.from_control(system, dt=dt)
    with pytest.raises(ValueError, match="dt must be positive"):
        djmpc.to_control(djmpc.plants.four_tank(), dt=dt)


@pytest.mark.parametrize("dt", [2, np.int64(2), np.float32(2), jax.numpy.array(2.0)])
def test_any_kind_of_number_is_a_sample_time(dt):
    assert djmpc.to_control(djmpc.from_control(LAG, dt=dt), dt=dt).dt == 2


def test_responses_become_experiments_of_their_plant():
    system = random_system(np.random.default_rng(1))
    theirs = djmpc.to_control(system.plant, dt=0.1)
    u = np.stack([INPUT, INPUT[::-1]], axis=1)
    responses = [
        control.step_response(theirs, TIME, squeeze=True),
        control.impulse_response(theirs, TIME, transpose=True),
        control.forced_response(theirs, TIME, u, transpose=True),
        control.input_output_response(theirs, 1000 + TIME, u.T),
    ]
    logs = djmpc.from_control(responses)
    assert [log.dt for log in logs] == [0.1] * 6
    for log in logs:
        np.testing.assert_allclose(log.y, system.respond(log.u)[0], atol=1e-10)

    part = djmpc.from_control(control.step_response(theirs, TIME, input=1, output=2))
    assert (part.input_names, part.output_names) == (("u[1]",), ("y[2]",))
    np.testing.assert_allclose(part.y[:, 0], logs[1].y[:, 2])
    assert len(djmpc.from_control(control.step_response([theirs], TIME, input=0))) == 1


def test_traces_of_one_signal_are_not_taken_for_channels():
    y = INPUT.reshape(2, 20)
    logs = djmpc.from_control(control.TimeResponseData(TIME[:20], y, None, -y, multi_trace=True))
    np.testing.assert_array_equal([log.y[:, 0] for log in logs], y)


def test_ramped_inputs_cause_a_warning_and_held_ones_do_not():
    for simulate in (control.forced_response, control.input_output_response):
        with pytest.warns(UserWarning, match="ramps"):
            djmpc.from_control(simulate(LAG, TIME, INPUT))
        djmpc.from_control(simulate(LAG, TIME, np.ones(40)))
        djmpc.from_control(simulate(LAG.sample(0.1), TIME, INPUT))
    discrete = control.nlsys(lambda t, x, u, _: np.tanh(x + u), states=1, inputs=1, dt=0.1)
    for u in (INPUT, np.sin(TIME)):
        djmpc.from_control(control.input_output_response(discrete, TIME, u))


def test_runs_and_batches_of_them_go_out():
    plant = random_system(np.random.default_rng(2), n=2, m=1, p=2).plant
    controller = djmpc.MPC(djmpc.StateSpace(plant, lag=2, horizon=3), djmpc.QuadraticCost(1, 1))
    run = djmpc.simulate(plant, controller, djmpc.Reference(y=1), steps=4)
    names = ["u[0]", "y[0]", "y[1]"]
    table = assert_draws_and_tabulates(djmpc.to_control(run, dt=0.5), 4, names)
    np.testing.assert_array_equal(table[["time", *names]], np.c_[0.5 * np.arange(4), run.u, run.y])

    batch = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (2, 3, *leaf.shape)), run)
    table = assert_draws_and_tabulates(djmpc.to_control(batch), 24, ["trace", *names])
    np.testing.assert_array_equal(table[names][-4:], np.c_[run.u, run.y])

    loop = djmpc.to_control(djmpc.closed_loop(controller, plant), dt=True)
    assert loop.dt is True
    control.step_response(loop, 3, input=0).plot()


@pytest.mark.parametrize("lengths", [[5], [5, 5], [5, 3], [1, 2]])
def test_lists_of_experiments_go_out_and_come_back(lengths):
    names = {"input_names": ["pump"], "output_names": ["level"]}
    logs = [djmpc.Trajectory(INPUT[:n] + i, TIME[:n], **names) for i, n in enumerate(lengths)]
    response = djmpc.to_control(logs, dt=0.5)
    table = assert_draws_and_tabulates(response, sum(lengths), ["trace", "pump", "level"])
    assert table["trace"].nunique() == len(logs)
    back = djmpc.from_control(response)
    for log, returned in zip(logs, back if len(logs) > 1 else [back], strict=True):
        np.testing.assert_array_equal(returned.u, log.u)


def test_repeated_names_keep_their_columns():
    log = djmpc.Trajectory([1], [[2, 3]], input_names=["flow"], output_names=["flow", "time"])
    columns = ["flow (u[0])", "flow (y[0])", "time (y[1])"]
    assert_draws_and_tabulates(djmpc.to_control(log), 1, columns)


def test_what_cannot_go_out_says_why():
    plant = djmpc.plants.four_tank()
    with pytest.raises(ValueError, match="this is a batch"):
        djmpc.to_control(jax.tree.map(lambda leaf: leaf[None], plant))
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(djmpc.to_control)(plant)
    with pytest.raises(ValueError, match="pass a log"):
        djmpc.to_control(djmpc.plants.hammerstein())
    with pytest.raises(ValueError, match="numbers of inputs or outputs"):
        djmpc.to_control([djmpc.Trajectory([1], [1]), djmpc.Trajectory([1], [[1, 2]])])
