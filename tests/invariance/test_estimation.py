import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import djmpc
from djmpc import Status
from tests.helpers import random_system
from tests.units import OFFSET, TOLERANCE, Units

PRECISIONS = pytest.mark.parametrize("dtype", [np.float64, np.float32])
SYSTEM = random_system(np.random.default_rng(0), m=1, p=2)
WITH_STATES = SYSTEM._replace(C=np.eye(3), D=np.zeros((3, 1)))
LAG = 4


def record(seed, samples, noise):
    """Return a log, and one with the states in the place of its outputs."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, (samples, 1))
    y, _ = SYSTEM.respond(u)
    x, _ = WITH_STATES.respond(u)
    return djmpc.Trajectory(u, y + noise * rng.uniform(-1, 1, y.shape)), djmpc.Trajectory(u, x)


LOG, STATES = record(1, 60, noise=0.01)
STATE_SPREAD = np.std(np.asarray(STATES.y), axis=0)
SEEN, TRUTH = record(2, 20, noise=0.2)
UPPER = np.array([np.inf, np.max(TRUTH.y[:, 1]) - 0.1, np.inf])


def estimates(units, of_states, affine, log=LOG):
    """Return plain estimates and the statuses' messages, from readings with gaps."""
    estimator = djmpc.MovingHorizonEstimator(
        units.log(log),
        of_states.y(STATES.y),
        lag=LAG,
        Q=units.Q([1.0, 2.0]),
        P=of_states._replace(cost=units.cost).Q([0.1, 0.2, 0.1]),
        discount=0.9,
        upper=of_states.y(UPPER),
        affine=affine,
    )
    y = units.y(SEEN.y)
    y[8, 0] = np.nan
    y[12:14] = np.nan
    state = estimator.init(units.log(SEEN[:LAG]), x0=of_states.y(np.zeros(3)))
    x = []
    statuses = set()
    for sample in zip(units.u(SEEN.u)[LAG:], y[LAG:], strict=True):
        state = estimator.observe(state, *sample)
        x.append(of_states.plain_y(state.latest.x))
        statuses.add(Status[state.latest.status])
    return np.array(x), statuses


@PRECISIONS
@pytest.mark.parametrize("affine", [True, False])
def test_the_estimates_are_the_same_in_any_units(affine, dtype):
    expected, _ = estimates(Units.plain(LOG), Units.plain(STATES), affine)
    assert expected[:, 1].max() == pytest.approx(UPPER[1])

    @settings(max_examples=10)
    @given(st.integers(0, 2**32))
    def check(seed):
        units = Units.drawn(seed, LOG, offsets=affine)
        of_states = Units.drawn(seed + 1, STATES, offsets=affine)
        with jax.enable_x64(dtype == np.float64):
            x, statuses = estimates(units, of_states, affine)
        assert statuses == {Status[Status.solved]}
        assert np.all(np.abs(x - expected) <= TOLERANCE[dtype] * STATE_SPREAD)

    check()


@pytest.mark.parametrize("spreads", [30, 100, 300, OFFSET])
def test_a_linear_plant_at_an_operating_point_is_right_or_flagged_in_float32(spreads):
    exact, _ = record(1, 60, noise=0.0)
    expected, _ = estimates(Units.plain(LOG), Units.plain(STATES), affine=False, log=exact)
    u = spreads * np.std(np.asarray(LOG.u), axis=0)
    units = Units.plain(LOG)._replace(u_offset=u, y_offset=SYSTEM.steady(u))
    of_states = Units.plain(STATES)._replace(y_offset=WITH_STATES.steady(u))
    with jax.enable_x64(False):
        x, statuses = estimates(units, of_states, affine=False, log=exact)
    if spreads > 100 and statuses == {Status[Status.low_precision]}:
        return
    assert statuses == {Status[Status.solved]}
    assert np.all(np.abs(x - expected) <= TOLERANCE[np.float32] * STATE_SPREAD)


@pytest.mark.parametrize(("affine", "level"), [(True, 1e6), (False, 1e5)])
def test_states_that_float32_cannot_resolve_are_flagged(affine, level):
    of_states = Units.plain(STATES)._replace(y_offset=np.full(3, level))
    with jax.enable_x64(False):
        _, statuses = estimates(Units.plain(LOG), of_states, affine)
    assert statuses == {Status[Status.low_precision]}


@PRECISIONS
def test_a_learned_cost_is_the_least_squares_fit_in_any_units(dtype):
    signals = np.c_[LOG.u, LOG.y]
    costs = signals @ [2.0, -1.0, 0.5] + 0.1 * np.random.default_rng(0).normal(size=len(signals))
    regressors = np.c_[signals, np.ones(len(signals))]
    fitted = regressors @ np.linalg.lstsq(regressors, costs)[0]

    @settings(max_examples=10)
    @given(st.integers(0, 2**32))
    def check(seed):
        units = Units.drawn(seed, LOG)
        level = OFFSET * costs.std()
        with jax.enable_x64(dtype == np.float64):
            log = units.log(LOG)
            cost = djmpc.learn_cost(log, units.cost * (costs + level))
            found = np.asarray(cost.evaluate(log.u, log.y), float) / units.cost - level
        assert np.abs(found - fitted).max() <= TOLERANCE[dtype] * costs.std()

    check()


def test_a_cost_that_float32_cannot_resolve_is_refused():
    costs = 1e6 + np.asarray(LOG.u[:, 0])
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        djmpc.learn_cost(Units.plain(LOG).log(LOG), costs)
