from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import djmpc
from djmpc import liftings
from tests.units import TOLERANCE, Units, check_invariance, closed_loop

PRECISIONS = pytest.mark.parametrize("dtype", [np.float64, np.float32])
HORIZON = 4


class Plant(NamedTuple):
    """One state and two inputs, in NumPy. `step` returns the next state and the output."""

    step: Callable

    def respond(self, u, x=None):
        x = np.zeros(1) if x is None else x
        outputs = []
        for row in np.asarray(u):
            x, y = self.step(x, row)
            outputs.append(y)
        return np.array(outputs), x

    def log(self, noise=0.0, counting=False):
        rng = np.random.default_rng(0)
        u = rng.uniform(-1, 1, (120, 2))
        if counting:
            u[:, 1] = np.arange(len(u))
        y, _ = self.respond(u)
        return djmpc.Trajectory(u, y + noise * rng.normal(size=y.shape))


def cubic_root(z):
    """Solve y + 0.3 y³ = z."""
    return 2 / 0.9**0.5 * np.sinh(np.arcsinh(1.5 * 0.9**0.5 * z) / 3)


BILINEAR = Plant(lambda x, u: (0.7 * x + 0.5 * u[0] + 0.2 * u[1] - 0.2 * x * u[0], x))
VOLTERRA = Plant(lambda x, u: (0.6 * x + 0.5 * u[0] + 0.3 * u[0] * u[1], x + 0.2 * u[1]))
WIENER = Plant(lambda x, u: (0.7 * x + 0.5 * u[0] + 0.2 * u[1], cubic_root(x)))
PERIODIC = Plant(lambda x, u: ((0.2 + 0.3 * (u[1] % 3)) * x + u[0], x))
SCHEDULED = Plant(lambda x, u: ((0.5 + 0.3 * u[1]) * x + (1 + 0.5 * u[1]) * u[0], x))
SELF_SCHEDULED = Plant(lambda x, u: ((0.5 + 0.1 * x) * x + 0.4 * u[0] + 0.2 * u[1], x))


def powers(y):
    return jnp.concatenate([y**2, y**3])


def plain_powers(scale, offset, y):
    return powers(y / scale - offset)


def wiener_in_deviations(units):
    values = jnp.asarray(units.y_scale), jnp.asarray(units.y_offset)
    return liftings.wiener(eqx.Partial(plain_powers, *values))


@eqx.filter_jit
def predict(predictor, past, u):
    return predictor.predict(past, u)


def prediction(log, lifting, units, ridge=0.0):
    """Predict the log's last outputs from the ones before, and return them in plain units."""
    known = units.log(log)
    predictor = djmpc.LiftedHankel(known, lifting, lag=1, horizon=HORIZON, ridge=ridge)
    return units.plain_y(predict(predictor, known[:-HORIZON], known.u[-HORIZON:]))


def at_level(log, spreads):
    u_offset, y_offset = (spreads * np.std(np.asarray(part), axis=0) for part in (log.u, log.y))
    return Units.plain(log)._replace(u_offset=u_offset, y_offset=y_offset)


def assert_close(found, expected, log, dtype=np.float64):
    assert np.abs(found - expected).max() <= TOLERANCE[dtype] * np.std(np.asarray(log.y))


CLASSES = {
    "volterra": (VOLTERRA, lambda _: liftings.volterra()),
    "wiener": (WIENER, wiener_in_deviations),
    "feedback": (BILINEAR, lambda _: liftings.feedback_linearisable(jnp.asarray)),
    "lpv": (SCHEDULED, lambda _: liftings.lpv(1)),
    "periodic": (PERIODIC, lambda _: liftings.periodic(3, 1)),
}


@pytest.mark.parametrize("name", CLASSES)
def test_a_preset_predicts_its_class_in_any_units_in_float32(name):
    plant, lifting = CLASSES[name]
    log = plant.log(counting=name == "periodic")
    truth = np.asarray(log.y[-HORIZON:])

    @settings(max_examples=8)
    @given(st.integers(0, 2**32))
    def check(seed):
        units = Units.drawn(seed, log)
        if name == "periodic":  # A count has no unit.
            units.u_scale[1] = 1
            units.u_offset[1] = 0
        with jax.enable_x64(False):
            found = prediction(log, lifting(units), units)
        assert_close(found, truth, log, np.float32)

    check()


@PRECISIONS
def test_powers_of_a_signal_at_its_level_are_right_or_refused(dtype):
    log = WIENER.log()
    truth = np.asarray(log.y[-HORIZON:])
    refusals = {}
    for spreads in (0, 3, 10, 30, 100, 300, 1000):
        try:
            with jax.enable_x64(dtype == np.float64):
                found = prediction(log, liftings.wiener(powers), at_level(log, spreads))
        except ValueError as error:
            refusals[spreads] = str(error)
        else:
            assert_close(found, truth, log, dtype)
    assert all("float64" in message for message in refusals.values())
    assert (1000 in refusals) == (dtype == np.float32)
    assert 10 not in refusals


def test_a_wiener_fit_of_noisy_data_is_good_and_the_same_at_every_level():
    log = WIENER.log(noise=0.01)
    near, far = (prediction(log, liftings.wiener(powers), at_level(log, n)) for n in (-5, 1000))
    assert_close(far, near, log)
    np.testing.assert_allclose(far, WIENER.log().y[-HORIZON:], atol=0.02)


def kernel(units):
    length_scale = 2 * np.append(units.u_scale, units.y_scale)
    return liftings.random_features(10, length_scale, key=jax.random.key(0))


@pytest.mark.parametrize("lifting", [kernel, lambda _: liftings.lpv(jnp.asarray)])
def test_a_ridge_is_the_same_at_every_operating_point(lifting):
    log = SELF_SCHEDULED.log(noise=0.01)
    near = at_level(log, 5)
    expected = prediction(log, lifting(near), near, ridge=1e-3)
    np.testing.assert_allclose(expected, SELF_SCHEDULED.log().y[-HORIZON:], atol=0.03)
    for seed in range(6):
        units = Units.drawn(seed, log)
        assert_close(prediction(log, lifting(units), units, ridge=1e-3), expected, log)


@pytest.mark.parametrize("spreads", [0, 1000])
def test_a_ridge_measures_sizes_from_zero_or_from_the_operating_point(spreads):
    log = BILINEAR.log(noise=0.05)
    u, y = np.asarray(log.u), np.asarray(log.y)
    origin = y[1:].mean() if spreads else 0
    inputs = np.c_[u[:-1], u[1:]] - np.tile(u.mean(axis=0) if spreads else [0, 0], 2)
    features = np.c_[inputs, y[:-1], inputs * (y[:-1] - origin)]
    features = np.c_[features - (features.mean(axis=0) if spreads else 0), np.ones(len(inputs))]
    gram = features.T @ features
    gain = np.linalg.solve(gram + 0.1 * np.diag(np.diag(gram)), features.T @ (y[1:] - origin))
    found = prediction(log, liftings.bilinear(), at_level(log, spreads), ridge=0.1)
    assert_close(found[0], origin + features[-HORIZON] @ gain, log)


@PRECISIONS
def test_the_sqp_gives_the_same_loop_with_every_kind_of_constraint(dtype):
    log = BILINEAR.log()

    def run(units):
        predictor = djmpc.LiftedHankel(units.log(log), liftings.bilinear(), lag=1, horizon=HORIZON)
        soft = djmpc.Soft(
            djmpc.Polytope(u=np.array([[0, 1]]) / units.u_scale, upper=0.1 + units.u_offset[1]),
            weight=units.cost,
        )
        controller = djmpc.NonlinearMPC(
            predictor,
            djmpc.QuadraticCost(units.Q([1.0]), units.R([0.05, 0.05])),
            constraints=[
                djmpc.InputBounds(units.u([-0.6, -0.6]), units.u([0.6, 0.6])),
                djmpc.RateBounds(units.du([-0.3, -0.3]), units.du([0.3, 0.3])),
                djmpc.OutputBounds(units.y([-2.0]), units.y([0.65])),
                soft,
            ],
            terminal=djmpc.ArtificialEquilibrium(units.Q([10.0]), units.R([0.1, 0.1])),
        )
        reference = djmpc.Reference(u=units.u([0.0, 0.5]), y=units.y([1.0]))
        return closed_loop(controller, reference, BILINEAR, units, steps=15)

    loop = check_invariance(run, log, dtype)
    assert set(loop.statuses) == {djmpc.Status[djmpc.Status.solved]}
    assert loop.u[0, 0] == pytest.approx(0.3)
    assert loop.u[:, 0].max() == pytest.approx(0.6)
    assert loop.u[-1, 1] > 0.101
    assert 0.649 < loop.y.max() <= 0.65  # It nears the equilibrium that lies on this bound.
