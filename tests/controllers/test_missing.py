"""Bad readings in batches, derivatives and exports. `tests/deploy/test_trouble.py` has more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc import Status
from tests.controllers import test_distributed as coupled
from tests.helpers import check_gradient, random_system
from tests.running import DATA, KINDS, PLANT, REST, SIZES, Tank, mpc
from tests.studies import test_simulation as four_tank

SETPOINT = djmpc.Reference(y=1.0)


def test_a_fifth_of_the_outputs_missing_costs_the_four_tank_under_five_percent():
    controller = four_tank.workload_a()

    def cost(share, key):
        noise_key, gap_key = jax.random.split(key)
        noise = jax.random.uniform(noise_key, (300, 2), minval=-0.002, maxval=0.002)
        gaps = jax.random.bernoulli(gap_key, share, noise.shape)
        run = djmpc.simulate(
            four_tank.PLANT,
            controller,
            four_tank.REFERENCE,
            steps=300,
            past=four_tank.REST,
            noise=jnp.where(gaps, jnp.nan, noise),
        )
        return run.cost(3.0, 1e-4), run.ok.all(), (run.missing == gaps).all()

    costs = jax.vmap(jax.vmap(cost, (None, 0)), (0, None))
    (whole, gappy), ok, flagged = costs(
        jnp.array([0, 0.2]), jax.random.split(jax.random.key(0), 16)
    )
    assert (gappy < 1.05 * whole).all()
    assert ok.all()
    assert flagged.all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("unit", "level"), [(1.0, 0.0), (1e-6, 0.0), (1e5, 3e6)])
def test_each_channel_is_judged_in_its_own_units(dtype, unit, level):
    rng = np.random.default_rng(0)
    log, _ = random_system(rng).log(rng, 80, noise=0.01)
    units, levels = np.array([[unit, 1, 1]]), np.array([[level, 0, 0]])
    data = djmpc.Trajectory(log.u.astype(dtype), (log.y * units + levels).astype(dtype))
    predictor = djmpc.SPC(data, lag=3, horizon=2, affine=True)
    controller = djmpc.MPC(predictor, djmpc.QuadraticCost(1 / units[0] ** 2, 1.0))
    state = controller.init(data[:50])
    for jump, absurd in [(20, False), (1e5, True)]:
        y = data.y[50] + np.array([jump * unit, 0, 0])
        assert controller.missing(controller.observe(state, data.u[50], y)).tolist() == [
            absurd,
            0,
            0,
        ]


def test_a_sensor_range_says_what_is_missing_and_for_how_long():
    plain = mpc()
    sensor = djmpc.SensorRange(-1.0, 1e9, patience=1)
    controller = plain.replace(constraints=[*plain.constraints, sensor])
    noise = np.array([0, -5, 0, -5, -5, 0, 1e8])[:, None]
    run = djmpc.simulate(PLANT, controller, SETPOINT, steps=7, past=REST, noise=noise)
    clean = djmpc.simulate(PLANT, plain, SETPOINT, steps=7, past=REST)
    np.testing.assert_array_equal(run.missing, noise < 0)
    assert (run.status == Status.sensor_lost).tolist() == [0, 0, 0, 0, 0, 1, 0]
    np.testing.assert_allclose(run.u, clean.u, atol=1e-9)


def test_an_overload_in_the_first_window_never_enters_the_average():
    controller = KINDS["offset-free"]()
    past = djmpc.Trajectory(np.zeros((2, 2)), [9.9e37, 0.0])
    runs = [djmpc.simulate(PLANT, controller, SETPOINT, steps=9, past=p) for p in (past, REST)]
    np.testing.assert_allclose(runs[0].u, runs[1].u, atol=1e-12)


def test_an_average_removes_an_unknown_offset_though_half_the_readings_are_bad():
    noise = np.resize([0.5, np.nan, 0.5, 9.9e37], (1200, 1))
    controller = KINDS["offset-free"](rate=0.05)
    run = djmpc.simulate(PLANT, controller, SETPOINT, steps=1200, past=REST, noise=noise)
    assert run.ok.all()
    np.testing.assert_allclose(run.y[-4:] + 0.5, 1, atol=1e-6)


def test_the_derivative_passes_through_the_gaps():
    noise = np.array([np.nan, 0.1, 9.9e37, np.nan, -0.1, 0])[:, None]

    def loss(point):
        controller = mpc(predictor=djmpc.SPC(djmpc.Trajectory(DATA.u, point["y"]), **SIZES))
        reference = djmpc.Reference(y=0.1)
        return djmpc.simulate(PLANT, controller, reference, steps=6, past=REST, noise=noise).cost(1)

    rng = np.random.default_rng(0)
    check_gradient(loss, {"y": DATA.y + 0.05 * rng.normal(size=DATA.y.shape)}, rng)


def test_neighbours_see_the_prediction_of_a_missing_output():
    controller = djmpc.DistributedMPC(
        coupled.subsystems(), coordination=djmpc.ADMM(tolerance=1e-10)
    )
    gaps = np.eye(6, 3, k=-1, dtype=bool) | np.eye(6, 3, k=-3, dtype=bool)
    gappy, clean = (
        djmpc.simulate(
            coupled.SYSTEM.plant,
            controller,
            coupled.REFERENCE,
            steps=6,
            past=coupled.PAST,
            x0=coupled.X,
            noise=np.where(gaps, bad, 0),
        )
        for bad in (1e12, 0)
    )
    assert gappy.ok.all()
    np.testing.assert_array_equal(gappy.missing, gaps)
    np.testing.assert_allclose(gappy.u, clean.u, atol=1e-7)


def test_the_estimate_is_the_true_state_through_gaps():
    noise = np.array([np.nan, 0, 9.9e37, np.nan, 0, 0])[:, None]
    run = djmpc.simulate(PLANT, KINDS["estimated"](), SETPOINT, steps=6, past=REST, noise=noise)
    assert run.details["estimate_ok"].all()
    np.testing.assert_allclose(run.details["estimate"], run.y - run.u @ PLANT.D.T, atol=1e-9)


def test_no_prediction_becomes_data_of_an_adaptive_controller():
    controller = djmpc.AdaptiveMPC(KINDS["adaptive"]().controller)
    first = state = controller.init(DATA)
    for y in [None, 0.0, 0.0, 0.0, 0.0]:
        state = controller.observe(state, [0.0, 0.0], y)
    np.testing.assert_array_equal(state.hankel, first.hankel)
    assert (controller.observe(state, [0.0, 0.0], 0.0).hankel != first.hankel).any()


def test_the_exported_step_waits_for_a_first_reading_and_bridges_later_gaps(tmp_path):
    controller = KINDS["offset-free"]()
    djmpc.export_step(controller, tmp_path / "step")
    step = jax.export.deserialize(bytearray((tmp_path / "step").read_bytes()))
    memory, tank = np.zeros(step.in_avals[0].shape), Tank()

    def call(memory, u, y):
        return step.call(memory, u, np.array([y]), np.zeros(2), np.ones(1))

    memory, u, ok = call(memory, np.zeros(2), np.nan)
    assert not ok
    np.testing.assert_array_equal(u, 0)
    inputs = []
    for bad in [0, np.nan, 0, 9.9e37, np.nan, 0]:
        memory, u, ok = call(memory, u, tank.apply(np.asarray(u)) + bad)
        assert ok
        inputs.append(u)
    run = djmpc.simulate(PLANT, controller, SETPOINT, steps=6, past=REST)
    np.testing.assert_allclose(inputs, run.u, atol=1e-9)
    assert call(memory, np.array([-1.5, 0]), 0.0)[1][0] == pytest.approx(-1.1)


@pytest.mark.parametrize("gap", [None, np.ma.masked])
def test_a_log_refuses_a_gap(gap):
    with pytest.raises(ValueError, match="NaN"):
        djmpc.Trajectory([0, 1, 0], [20.0, gap, 21.0])
    with pytest.raises(ValueError, match="NaN"):
        djmpc.Trajectory([0, 1, 0], np.ma.masked_equal([20, -9999, 21], -9999))
