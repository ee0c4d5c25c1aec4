"""The solver for 1-norms, on a family of problems and in long loops, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from tests.helpers import central_difference, random_system
from tests.literal import Literal, flat

LAG, HORIZON, M, P = 3, 4, 1, 2
SIZES = {"lag": LAG, "horizon": HORIZON}


def controller_for(data, sparse, sigma, Q, R, u_max, y_max, **options):
    predictor = djmpc.DeePC(data, **SIZES, lambda_sparse=sparse, lambda_sigma=sigma, sigma_norm=1)
    bounds = [djmpc.InputBounds(-u_max, u_max), djmpc.OutputBounds(-y_max, y_max)]
    return djmpc.MPC(predictor, djmpc.QuadraticCost(Q, R), constraints=bounds, **options)


def literal(data, past, target, sparse, sigma, Q, R, u_max, y_max):
    problem = Literal(past, **SIZES).tracking(Q, R, 0.0, target)
    slack = cp.Variable((LAG, P))
    problem.lemma(data, slack=cp.vstack([slack, np.zeros((HORIZON, P))]))
    problem.cost += sparse * cp.norm1(problem.alpha) + sigma * cp.norm1(flat(slack))
    return problem.bound(problem.u_future, -u_max, u_max).bound(problem.y_future, -y_max, y_max)


@jax.jit
def plan(data, past, target, *settings):
    return controller_for(data, *settings).plan(past, djmpc.Reference(y=target))


@pytest.mark.parametrize("seed", range(24))
def test_any_weights_units_noise_and_size_of_the_window(seed):
    rng = np.random.default_rng(seed)
    system = random_system(rng, n=3, m=M, p=P)
    noise = rng.choice([0, 1e-3, 0.1])
    size = [1, 0, 1e-6, 20][seed % 4]
    data = system.log(rng, 40, noise=noise)[0]
    past = system.log(rng, LAG, noise=noise)[0]
    target = rng.normal(size=P)
    sparse, sigma, Q, R = 10 ** rng.uniform([-3, 0, -1, -2], [1, 4, 2, 0])
    u_max = max(size, 1) * rng.choice([0.3, 1e9, np.inf])
    y_max = max(size, 1) * rng.choice([0.5, 1e3, np.inf])
    a, b, c = 10 ** rng.uniform(-4, 4, 3)

    def converted(log, size=1):
        return djmpc.Trajectory(size * a * log.u, size * b * log.y)

    settings = c * sparse, c * sigma / b, c * Q / b**2, c * R / a**2, a * u_max, b * y_max
    found = plan(converted(data), converted(past, size), size * b * target, *settings)
    assert found.ok, found.status
    if size == 0:
        np.testing.assert_allclose(found.u / a, 0, atol=1e-8)
        return
    # CVXPY gets the same problem in multiples of `size`, without the bounds that stand for none.
    limits = np.where(np.array([u_max, y_max]) / size < 1e5, [u_max, y_max], np.inf) / size
    expected = literal(data, past, target, sparse, sigma, Q * size, R * size, *limits).solve()
    assert expected.feasible
    tolerance = 1e-5 * max(size, 1)
    np.testing.assert_allclose(found.u / a, size * expected.u_future.value, atol=tolerance)
    np.testing.assert_allclose(found.cost / c, size * expected.value, rtol=1e-6, atol=1e-5)


RNG = np.random.default_rng(5)
SYSTEM = random_system(RNG, n=3, m=M, p=P)
DATA = SYSTEM.log(RNG, 40, noise=0.02)[0]
REST = djmpc.Trajectory(np.zeros((LAG, M)), np.zeros((LAG, P)))
SETTINGS = 0.05, 20.0, 1.0, 0.01, 0.5, np.inf


def run(controller, targets, key):
    return djmpc.simulate(
        SYSTEM.plant,
        controller,
        djmpc.Reference(y=targets),
        steps=len(targets),
        past=REST,
        noise=djmpc.BoundedNoise(0.02),
        key=key,
    )


def test_a_long_batched_loop_stays_on_the_literal_solution():
    levels = np.repeat(np.random.default_rng(0).uniform(-0.8, 0.8, 20), 25)
    targets = np.outer(levels, SYSTEM.steady([1.0]))
    controller = controller_for(DATA, *SETTINGS)
    keys = jax.random.split(jax.random.key(0), 2)
    runs = jax.vmap(lambda key: run(controller, targets, key))(keys)
    assert runs.ok.all()
    assert runs.u.max() == pytest.approx(0.5)
    assert runs.u.min() == pytest.approx(-0.5)
    for member, k in [(0, 101), (1, 275), (0, 499)]:
        past = djmpc.Trajectory(runs.u[member, :k], runs.y_measured[member, :k])
        expected = literal(DATA, past, targets[k], *SETTINGS).solve()
        np.testing.assert_allclose(runs.u[member, k], expected.u_future.value[0], atol=1e-5)


def test_the_gradient_of_a_loop_in_both_modes():
    targets = np.tile(SYSTEM.steady([0.45]), (8, 1))

    def cost(weights):
        controller = controller_for(DATA, weights[0], weights[1], 1.0, weights[2], weights[3], 9.0)
        return run(controller, targets, jax.random.key(1)).cost(1.0, 0.1)

    point = np.array([0.05, 0.5, 0.01, 0.4])
    both = jax.jit(jax.value_and_grad(cost))
    expected = [central_difference(lambda w: both(w)[0], point, d, 1e-5) for d in np.diag(point)]
    assert np.abs(expected).min() > 1e-6
    np.testing.assert_allclose(point * both(point)[1], expected, rtol=1e-4)
    _, slope = jax.jit(lambda w: jax.jvp(cost, (w,), (w,)))(point)
    np.testing.assert_allclose(slope, np.sum(expected), rtol=1e-4)


def test_failures_have_their_status_and_the_loop_recovers():
    exact = SYSTEM.log(np.random.default_rng(0), 40)[0]
    past = SYSTEM.log(np.random.default_rng(1), LAG)[0]
    predictor = djmpc.DeePC(exact, **SIZES, lambda_sparse=0.1)
    bounds = [djmpc.InputBounds(-1.0, 1.0), djmpc.OutputBounds(-np.inf, np.inf)]
    controller = djmpc.MPC(predictor, djmpc.QuadraticCost(1.0, 0.1), constraints=bounds)
    state = controller.init(past)
    wanted = djmpc.Reference(y=np.zeros(P), y_min=np.full(P, -np.inf))
    first, state, info = controller.step(state, wanted)
    assert info.ok
    u, state, info = controller.step(state, wanted.changed(y_min=jnp.full(P, 50.0)))
    assert info.status == djmpc.Status.infeasible
    assert np.abs(u) <= 1
    u, state, info = controller.step(state, wanted)
    assert info.ok
    np.testing.assert_allclose(u, first, atol=1e-8)

    noisy = djmpc.Trajectory(past.u, past.y + np.eye(LAG, P) / 100)
    assert controller.step(controller.init(noisy), wanted)[2].status == djmpc.Status.infeasible
    capped = controller.replace(solver=djmpc.DualProximal(max_iterations=1))
    assert capped.plan(past, wanted).status == djmpc.Status.iteration_limit


def test_float32():
    past = SYSTEM.log(np.random.default_rng(1), LAG, noise=0.02)[0]
    target = SYSTEM.steady([0.4])
    expected = literal(DATA, past, target, *SETTINGS).solve()
    with jax.enable_x64(False):
        given = jax.tree.map(lambda x: np.asarray(x, np.float32), (DATA, past, target, *SETTINGS))
        found = jax.tree.map(np.asarray, plan(*given))
    assert found.u.dtype == np.float32
    assert found.ok
    np.testing.assert_allclose(found.u, expected.u_future.value, atol=2e-3)


@pytest.mark.parametrize("rows", [0, 5])
def test_a_problem_without_a_one_norm(rows):
    rng = np.random.default_rng(rows)
    root, q, G = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=(rows, 3))
    problem = root @ root.T, q, G, -0.1, 0.2
    found = djmpc.solve_qp(*problem, solver=djmpc.DualProximal())
    assert found.ok
    np.testing.assert_allclose(found.x, djmpc.solve_qp(*problem).x, atol=1e-7)
