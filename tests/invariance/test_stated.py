"""Problems that depend on the units stay as they were stated, and float32 says when it fails."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import djmpc
from tests.invariance.cases import CASES, SIZES, Bench
from tests.literal import Literal
from tests.units import FLAGS, Units, assert_same

BENCH = Bench.drawn(0)
LOG = BENCH.noisy
PAST = LOG[:2]


def literal(units, weights, past_only):
    """The problem in plain signals, where ‖σ‖² weighs each output by its scale."""
    problem = Literal(PAST, **SIZES)
    problem.tracking(np.diag([1.0, 2.0, 0.5]), 0.1, BENCH.u, BENCH.y)
    problem.bound(problem.u_future, -0.3, 0.3)
    price = weights["lambda_sigma"] / units.cost * units.y_scale**2
    # CVXPY's solvers need a slack whose weight is at most one.
    size = np.minimum(price**-0.5, 1)
    slack = cp.Variable(problem.y.shape)
    problem.lemma(LOG, affine=True, slack=slack @ np.diag(size))
    problem.cost += weights["lambda_alpha"] / units.cost * cp.sum_squares(problem.alpha)
    problem.cost += cp.sum_squares(slack @ np.diag(price**0.5 * size))
    if past_only:
        problem.constraints.append(slack[SIZES["lag"] :] == 0)
    assert problem.solve().feasible
    return problem


@pytest.mark.parametrize("kind", [djmpc.RobustHankel, djmpc.DeePC])
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32))
def test_the_slack_adds_up_the_outputs_in_their_own_units(kind, seed):
    units = Units.drawn(seed, LOG)
    sigma = 100 * units.cost / np.median(units.y_scale) ** 2
    weights = {"lambda_alpha": 0.1 * units.cost, "lambda_sigma": sigma}
    predictor = kind(units.log(LOG), **SIZES, **weights, affine=True)
    plan = BENCH.mpc(units, predictor, []).plan(units.log(PAST), BENCH.reference(units))
    expected = literal(units, weights, past_only=kind is djmpc.DeePC)
    assert plan.ok
    np.testing.assert_allclose(units.plain_u(plan.u), expected.u_future.value, atol=1e-6)
    np.testing.assert_allclose(units.plain_y(plan.y), expected.y_future.value, atol=1e-6)


@pytest.mark.parametrize("name", ["SPC", "RobustHankel", "OffsetFree"])
def test_float32_is_right_or_flagged_at_every_level(name):
    plain = Units.plain(LOG)
    expected = CASES[name].run(BENCH, plain)
    spread = np.std(LOG.y, axis=0)
    carried = {}
    for level in (1e3, 1e4, 3e4, 1e5, 1e6):
        try:
            with jax.enable_x64(False):
                found = CASES[name].run(BENCH, plain._replace(y_offset=level * spread))
        except ValueError as error:
            carried[level] = False
            assert "float64" in str(error)  # noqa: PT017
        else:
            carried[level] = assert_same(found, expected, LOG, np.float32) > 0
    assert carried[1e3]
    assert not carried[1e6]
    assert all("float64" in message for message in FLAGS)


def test_a_float32_log_runs_beside_float64():
    units = Units.plain(LOG)
    single = jax.tree.map(np.float32, LOG)
    plans = [
        BENCH.mpc(units, djmpc.SPC(log, **SIZES), solver=djmpc.OSQP()).plan(
            PAST, BENCH.reference(units)
        )
        for log in (single, LOG)
    ]
    assert plans[0].ok
    assert plans[0].u.dtype == np.float32
    np.testing.assert_allclose(plans[0].u, plans[1].u, atol=1e-3)


def test_a_setting_with_a_unit_has_one_value_or_one_for_each_channel():
    units = Units.plain(LOG)
    with pytest.raises(ValueError, match="shape"):
        BENCH.mpc(units, constraints=[djmpc.Soft(BENCH.outputs(units), [1.0, 2.0])])
    with pytest.raises(ValueError, match="shape"):
        djmpc.SignalMatrix(LOG, **SIZES, noise_std=[0.1, 0.2])
