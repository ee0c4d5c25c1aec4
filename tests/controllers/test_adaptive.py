import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from tests.helpers import check_gradient
from tests.literal import Literal, hankel

PLANT = djmpc.plants.NonlinearPlant(
    lambda x, u: (0.8 * x - 0.1 * x**3 + 0.4 * u, x), states=1, inputs=1
)
INPUTS = np.random.default_rng(0).uniform(-0.3, 0.3, 40)
DATA, STATE, TARGET = djmpc.record(PLANT, INPUTS), PLANT.state_after(INPUTS), djmpc.Reference(y=1.2)


def build(lambda_alpha=1e-3, S=1.0, **options):
    predictor = djmpc.RobustHankel(
        DATA, lag=2, horizon=6, lambda_alpha=lambda_alpha, lambda_sigma=1e4, affine=True
    )
    parts = {
        "constraints": [djmpc.InputBounds(-2.0, 2.0)],
        "terminal": djmpc.ArtificialEquilibrium(S),
    }
    return djmpc.AdaptiveMPC(
        djmpc.MPC(predictor, djmpc.QuadraticCost(1.0, 1.0), **parts), **options
    )


def run(controller, steps=400, plant=PLANT, x0=STATE):
    return djmpc.simulate(plant, controller, TARGET, steps=steps, past=DATA, x0=x0)


@pytest.mark.parametrize("special", [False, True])
def test_each_step_is_the_literal_problem_on_the_latest_data(special):
    found = run(build(0.01, increments=special, remember_alpha=special), 5)
    u, y = np.vstack([DATA.u, found.u]), np.vstack([DATA.y, found.y])
    alpha, decided = np.zeros(33), u[39]
    for t in range(5):
        latest, ue, ye = (
            djmpc.Trajectory(u[t : t + 40], y[t : t + 40]),
            cp.Variable(1),
            cp.Variable(1),
        )
        problem = (
            Literal(latest, 2, 6)
            .robust(latest, 0, 1e4, affine=True)
            .tracking(1.0, 1.0, ue, ye)
            .ends_at(ue, ye, 3)
        )
        problem.cost += 0.01 * cp.sum_squares(problem.alpha - alpha) + cp.sum_squares(ye - 1.2)
        problem.constraints += [problem.u_future[0] == decided] * special
        problem.bound(problem.u_future, -2, 2).solve()
        np.testing.assert_allclose(found.u[t], problem.u_future.value[0], atol=1e-6)
        assert found.details["excitation"][t] == pytest.approx(
            np.linalg.svd(hankel(latest.u, 8))[1][-1]
        )
        alpha, decided = special * problem.alpha.value, problem.u_future.value[1]


def test_updates_track_where_frozen_data_do_not_and_each_remedy_keeps_excitation():
    frozen, plain, stopped, rewarded = (
        run(build(**options))
        for options in (
            {"freeze_below": 1e9},
            {},
            {"freeze_below": 1e-3},
            {"excitation_reward": 0.1},
        )
    )
    dithered = run(build(dither=0.02, key=jax.random.key(0)))
    assert abs(frozen.y[-1, 0] - 1.2) > 0.1
    for found in (stopped, rewarded, dithered):
        assert found.ok.all()
        assert np.abs(found.y[-50:] - 1.2).max() < 0.05
        assert (
            found.details["excitation"][-50:].min() > 10 * plain.details["excitation"][-50:].min()
        )


def test_a_drifting_plant():
    plant = djmpc.plants.NonlinearPlant(
        lambda x, u: (jnp.stack([0.8 * x[0] + x[1] * u[0], x[1] - 2e-4]), x[0]), states=2, inputs=1
    )
    errors = [
        np.abs(
            run(
                build(dither=0.02, key=jax.random.key(0), freeze_below=f),
                1000,
                plant,
                [STATE[0], 0.4],
            ).y[-100:]
            - 1.2
        ).mean()
        for f in (0.0, 1e9)
    ]
    assert errors[0] < 0.2 * errors[1]


def test_gradient():
    def loss(p):
        found = run(build(p["lambda_alpha"], p["S"], increments=True, remember_alpha=True), 20)
        return jnp.where(found.ok.all(), found.cost(1.0), jnp.nan)

    check_gradient(loss, {"lambda_alpha": 0.01, "S": 1.0}, np.random.default_rng(0), step=1e-5)


def test_a_bad_sample_never_enters_the_data_and_the_controller_can_be_saved(tmp_path):
    djmpc.save(build(dither=0.02, key=jax.random.key(0)), tmp_path / "c")
    controller = djmpc.load(tmp_path / "c")
    state, flags = controller.init(DATA), []
    for y in (np.nan, 0.0, 0.0, 0.0):
        u, state, info = controller.step(state, TARGET)
        state = controller.observe(state, u, y)
        flags.append(bool(info.ok))
    assert all(flags)
    assert np.isfinite(state.hankel).all()
