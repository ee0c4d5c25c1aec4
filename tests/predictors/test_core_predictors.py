import equinox as eqx
import jax
import numpy as np
import pytest

import djmpc
from djmpc import Status
from tests.helpers import SHARED, needs_shared_data, random_system

SIZES = {"lag": 3, "horizon": 5}
WEIGHTS = {"lambda_alpha": 1e-10, "lambda_sigma": 1e8}
PREDICTORS = {
    "nominal": djmpc.NominalHankel,
    "spc": djmpc.SPC,
    "robust": eqx.Partial(djmpc.RobustHankel, **WEIGHTS),
}
RNG = np.random.default_rng(0)
SYSTEM = random_system(RNG)
CLEAN, NOISY = SYSTEM.log(RNG)[0], SYSTEM.log(RNG, noise=1e-4)[0]


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("name", PREDICTORS)
def test_predicts_the_plant_from_experiments_too_short_alone(name, affine):
    rng, offset = np.random.default_rng(1), affine * np.array([30.0, -2.0, 5.0])
    data = [SYSTEM.log(rng, 16, offset=offset)[0] for _ in range(4)]
    (past, x), u = SYSTEM.log(rng, 6, offset=offset), rng.normal(size=(23, 2))
    predictor = PREDICTORS[name](data, affine=affine, **SIZES)
    expected = SYSTEM.respond(u, x)[0] + offset
    np.testing.assert_allclose(predictor.predict(past, u[:5]), expected[:5], atol=1e-8)
    np.testing.assert_allclose(djmpc.simulate_from_data(predictor, past, u), expected, atol=1e-8)


SINE = djmpc.Trajectory(np.sin(np.outer(np.arange(80), [0.3, 0.7])), CLEAN.y)


@pytest.mark.parametrize("name", PREDICTORS)
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CLEAN[:20], {}, "too few samples: 20.*at least 23"),
        ([CLEAN, CLEAN[:5]], {}, "Experiment 1 has too few samples"),
        (djmpc.Trajectory(np.ones((2, 12)), np.ones((2, 12))), {}, "transpose"),
        (SINE, {}, "not persistently exciting of order 8; it reaches order 2"),
        ([CLEAN, djmpc.Trajectory(CLEAN.u, CLEAN.u)], {}, "same channels"),
        (CLEAN.u, {}, "must be a Trajectory"),
        (CLEAN, {"lag": 0}, "lag must be at least 1"),
        (CLEAN, {"horizon": 2.5}, "whole number"),
    ],
)
def test_bad_data(name, data, options, message):
    with pytest.raises(ValueError, match=message):
        PREDICTORS[name](data, **SIZES | options)


def test_nominal_refuses_what_it_cannot_predict_exactly():
    one_output = djmpc.Trajectory(CLEAN.u, CLEAN.y[:, 0])
    with pytest.raises(ValueError, match=r"noisy.*RobustHankel"):
        jax.jit(lambda: djmpc.NominalHankel(NOISY, **SIZES))()
    with pytest.raises(ValueError, match="`lag` is below"):
        djmpc.NominalHankel(one_output, lag=2, horizon=5)
    with pytest.raises(ValueError, match="more samples"):
        djmpc.NominalHankel(NOISY[:28], **SIZES)
    with pytest.raises(ValueError, match="Raise lag"):
        djmpc.StateSpace(SYSTEM._replace(C=SYSTEM.C[:1], D=SYSTEM.D[:1]).plant, lag=2, horizon=5)


@pytest.mark.parametrize("value", [0, -1, np.inf, [1, 2]])
def test_bad_regularisation(value):
    with pytest.raises(ValueError, match="lambda_sigma"):
        djmpc.RobustHankel(NOISY, lambda_alpha=1, lambda_sigma=value, **SIZES)


@pytest.mark.parametrize("name", PREDICTORS)
def test_traced_bad_data_give_a_status_and_a_finite_gradient(name):
    def solve(weight, u, y):
        predictor = PREDICTORS[name](djmpc.Trajectory(u, y), **SIZES)
        controller = djmpc.MPC(predictor, djmpc.QuadraticCost(weight, 1.0))
        plan = controller.plan(CLEAN, djmpc.Reference(y=1.0))
        return plan.u.sum(), plan

    u = np.stack([CLEAN.u, CLEAN.u, SINE.u, 0 * CLEAN.u, NOISY.u])
    y = np.stack([CLEAN.y, CLEAN.y.at[3].set(np.nan), SINE.y, 0 * CLEAN.y, NOISY.y])
    gradients, plans = jax.jit(jax.vmap(jax.grad(solve, (0, 1, 2), has_aux=True), (None, 0, 0)))(
        1.0, u, y
    )
    noisy = Status.inexact_data if name == "nominal" else Status.solved
    expected = [Status.solved, Status.invalid_data, Status.not_exciting, Status.not_exciting, noisy]
    assert all((plans.status == status)[i] for i, status in enumerate(expected))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((gradients, plans)))


@needs_shared_data
@pytest.mark.parametrize(
    ("file", "inputs", "outputs", "lag", "horizon", "published"),
    [
        ("daisy_hair_dryer.dat", [0], [1], 8, 20, [87.6]),
        ("tclab_mimo_steps.txt", [1, 2], [3, 4], 3, 10, [82.3, 38.6]),
        ("daisy_industrial_dryer.dat", [1, 2, 3], [4, 5, 6], 8, 20, [27.7, 43.6, -4.4]),
    ],
)
def test_spc_reaches_the_reference_fits(file, inputs, outputs, lag, horizon, published):
    log = djmpc.read_log(SHARED / "logs" / file, inputs=inputs, outputs=outputs)
    split = int(0.7 * len(log))
    predictor = djmpc.SPC(log[:split], lag=lag, horizon=horizon, affine=True)
    np.testing.assert_allclose(
        djmpc.prediction_fit(predictor, log[split:])[-1], published, atol=0.06
    )


def test_designs_learn_that_a_derived_predictor_is_affine():
    rng = np.random.default_rng(0)
    data = random_system(rng).log(rng, 80, noise=0.01)[0]
    for affine in (False, True):
        assert djmpc.FinalControlError(data, lag=2, horizon=3, affine=affine).has_offset == affine
