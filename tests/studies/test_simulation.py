import re

import equinox as eqx
import jax
import numpy as np
import pytest

import djmpc

PLANT, KEY = djmpc.plants.four_tank(), jax.random.key(0)
REFERENCE = djmpc.Reference(1.0, [0.64440373, 0.75261324])
NOISE = djmpc.BoundedNoise(0.002)
DATA = djmpc.record(
    PLANT, djmpc.signals.uniform(400, 2, key=KEY), noise=NOISE, key=jax.random.key(1)
)
REST = djmpc.Trajectory(np.zeros((4, 2)), np.zeros((4, 2)))


def workload_a(data=DATA, weight=0.1):
    predictor = djmpc.RobustHankel(data, lag=4, horizon=30, lambda_alpha=weight, lambda_sigma=1e3)
    parts = {"constraints": [djmpc.InputBounds(-1.2, 2.0)], "terminal": djmpc.TerminalEquality()}
    return djmpc.MPC(predictor, djmpc.QuadraticCost(3.0, 1e-4), **parts)


def test_the_true_model_reaches_the_published_optimum():
    controller = eqx.tree_at(
        lambda c: c.predictor, workload_a(), djmpc.StateSpace(PLANT, lag=4, horizon=30)
    )
    run = djmpc.simulate(PLANT, controller, REFERENCE, steps=300)
    assert run.cost(3.0, 1e-4) == pytest.approx(17.10, abs=0.005)


def test_workload_a_in_float32_and_its_iteration_counts():
    noise = np.random.default_rng(0).uniform(-0.002, 0.002, (300, 2))
    run = djmpc.simulate(PLANT, workload_a(), REFERENCE, steps=300, past=REST, noise=noise)
    # A row enters once and leaves once. Twice that would mean a lost warm start or a poor rule.
    first = workload_a().plan(REST, REFERENCE).u
    active = np.sum((first < -1.2 + 1e-9) | (first > 2 - 1e-9))
    assert active <= run.iterations[0] <= 1.25 * active
    assert run.iterations.sum() <= 3 * active
    assert run.iterations[100:].sum() == 0

    arrays = [np.asarray(signal) for signal in (DATA.u, DATA.y)]
    with jax.enable_x64(False):
        controller, rest = (
            workload_a(djmpc.Trajectory(*arrays)),
            djmpc.Trajectory(*np.zeros((2, 4, 2))),
        )
        reference = djmpc.Reference(1.0, np.asarray(REFERENCE.y))
        single = djmpc.simulate(
            djmpc.plants.four_tank(), controller, reference, steps=300, past=rest, noise=noise
        )
    assert single.u.dtype == np.float32
    assert np.all(single.ok)
    np.testing.assert_allclose(single.u, run.u, atol=1e-3)


def test_float32_data_stay_float32_under_strict_promotion():
    single = jax.tree.map(lambda leaf: leaf.astype(np.float32), (PLANT, DATA))
    with jax.numpy_dtype_promotion("strict"):
        run = jax.eval_shape(
            lambda: djmpc.simulate(
                single[0], workload_a(single[1]), REFERENCE, steps=3, noise=NOISE, key=KEY
            )
        )
    assert run.u.dtype == run.y.dtype == np.float32


def test_without_a_window_the_plant_first_runs_at_rest():
    x0 = np.array([1.0, -1.0, 0.5, 0.0])
    run = djmpc.simulate(PLANT, workload_a(), REFERENCE, steps=300, x0=x0, noise=NOISE, key=KEY)
    np.testing.assert_allclose(run.y[0], (np.linalg.matrix_power(PLANT.A, 4) @ x0)[:2], atol=1e-14)
    assert 0.0019 < np.abs(run.y_measured - run.y).max() <= 0.002
    axes = run.plot().axes
    np.testing.assert_array_equal(axes[3].lines[0].get_ydata(), run.u[:, 1])
    np.testing.assert_array_equal(axes[1].lines[1].get_ydata(), np.full(300, 0.75261324))


@pytest.mark.parametrize("differentiate", [False, True])
def test_rollouts_lower_for_cuda_without_host_callbacks(differentiate):
    def cost(weight, key):
        data = djmpc.record(PLANT, DATA.u, noise=NOISE, key=key)
        return djmpc.simulate(
            PLANT, workload_a(data, weight), REFERENCE, steps=9, noise=NOISE, key=key
        ).cost(3.0)

    def batch(weight):
        return jax.vmap(jax.grad(cost) if differentiate else cost, (None, 0))(
            weight, jax.random.split(KEY, 4)
        )

    text = jax.export.export(jax.jit(batch), platforms=["cuda"])(0.1).mlir_module()
    assert "cusolver" in text
    assert not re.search(r"@\w*callback|stablehlo\.(send|recv)", text)
    assert "@lapack_" not in text


def test_a_problem_too_large_is_refused_at_once():
    data = djmpc.Trajectory(*np.random.default_rng(0).normal(size=(2, 20_000, 3)))
    with pytest.raises(
        ValueError, match=r"too large to condense.* is 12,060 and the limit is 4,096"
    ):
        djmpc.SPC(data, lag=10, horizon=2000)
