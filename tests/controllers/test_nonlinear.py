import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import djmpc
from djmpc import Status, liftings
from djmpc.plants import NonlinearPlant
from tests.helpers import check_gradient

HAMMERSTEIN, COST = djmpc.plants.hammerstein(), djmpc.QuadraticCost(1.0, 0.01)
INPUTS = np.random.default_rng(0).uniform(-1, 1, (160, 1))


def powers(u):
    return jnp.concatenate([u, u**2, u**3])


def scalar(step):
    return NonlinearPlant(lambda x, u: (step(x, u), x), states=1, inputs=1)


CLASSES = {
    "hammerstein": (HAMMERSTEIN, liftings.hammerstein(powers), 2),
    "wiener": (
        NonlinearPlant(lambda x, u: (0.7 * x + 0.4 * u, jnp.arcsinh(x)), states=1, inputs=1),
        liftings.wiener(lambda y: jnp.sinh(y) - y),
        1,
    ),
    "volterra": (
        NonlinearPlant(
            lambda x, u: (u, 0.8 * u + 0.5 * x + 0.3 * u * x - 0.2 * x**2), states=1, inputs=1
        ),
        liftings.volterra(),
        1,
    ),
    "bilinear": (scalar(lambda x, u: 0.6 * x + 0.5 * u + 0.2 * x * u), liftings.bilinear(), 1),
    "narx": (scalar(lambda x, u: 0.8 * jnp.sin(x) + 0.5 * u), liftings.narx(jnp.sin), 1),
    "feedback": (
        scalar(lambda x, u: 0.5 * x + (1 + 0.5 * jnp.cos(x)) * u),
        liftings.feedback_linearisable(jnp.cos),
        1,
    ),
}


@pytest.mark.parametrize("name", CLASSES)
def test_each_preset_predicts_its_class_exactly(name):
    plant, lifting, lag = CLASSES[name]
    data = djmpc.record(plant, INPUTS)
    predictor = djmpc.LiftedHankel(data[:140], lifting, lag=lag, horizon=10)
    np.testing.assert_allclose(predictor.predict(data[:150], data.u[150:]), data.y[150:], atol=1e-8)


DATA = djmpc.record(HAMMERSTEIN, INPUTS)
PREDICTOR = djmpc.LiftedHankel(DATA, liftings.hammerstein(powers), lag=2, horizon=6)


def test_hammerstein_is_the_reviews_hankel_matrix_of_the_auxiliary_input():
    lifted, u = djmpc.Trajectory(jax.vmap(powers)(DATA.u), DATA.y), INPUTS[:6]
    expected = djmpc.NominalHankel(lifted, lag=2, horizon=6).predict(lifted, jax.vmap(powers)(u))
    np.testing.assert_allclose(PREDICTOR.predict(DATA, u), expected, atol=1e-9)


def test_hammerstein_plans_match_an_nlp_solver_on_the_true_model():
    x0, bounds = (
        HAMMERSTEIN.state_after(INPUTS),
        [djmpc.InputBounds(-0.8, 0.8), djmpc.OutputBounds(-np.inf, 1.0)],
    )
    outputs = jax.jit(lambda u: djmpc.record(HAMMERSTEIN, u, x0=x0).y[:, 0])
    for target in (1.2, -0.4):
        plan = djmpc.NonlinearMPC(PREDICTOR, COST, constraints=bounds).plan(
            DATA, djmpc.Reference(y=target)
        )
        cost = jax.value_and_grad(lambda u, t=target: jnp.sum((outputs(u) - t) ** 2) + 0.01 * u @ u)
        limit = {
            "type": "ineq",
            "fun": lambda u: 1 - np.asarray(outputs(u)),
            "jac": lambda u: -np.asarray(jax.jacfwd(outputs)(u)),
        }
        best = minimize(
            lambda u, f=cost: tuple(map(np.array, f(u))),
            np.zeros(6),
            jac=True,
            method="SLSQP",
            bounds=[(-0.8, 0.8)] * 6,
            constraints=limit,
            tol=1e-15,
        )
        assert plan.ok
        assert (plan.y.max() == pytest.approx(1)) == (target > 1)
        np.testing.assert_allclose(plan.u[:, 0], best.x, atol=1e-5)
        assert plan.cost == pytest.approx(best.fun, rel=1e-8)


def test_an_unconverged_solve_says_so_and_falls_back():
    controller = djmpc.NonlinearMPC(PREDICTOR, COST, max_iterations=1)
    u, _, info = controller.step(controller.init(DATA), djmpc.Reference(y=1.0))
    assert info.status == Status.iteration_limit
    np.testing.assert_array_equal(u, DATA.u[-1])


def test_closed_loop_gradient_through_sqp_and_a_feature_map():
    def loss(p):
        lifting = liftings.hammerstein(
            eqx.Partial(lambda w, u: jnp.concatenate([u, jnp.tanh(w * u + 0.5)]), p["feature"])
        )
        predictor = djmpc.LiftedHankel(DATA, lifting, lag=2, horizon=4, ridge=1e-6)
        controller = djmpc.NonlinearMPC(
            predictor,
            djmpc.QuadraticCost(1.0, p["R"]),
            constraints=[djmpc.InputBounds(-1.0, p["upper"])],
        )
        runs = jax.vmap(
            lambda y: djmpc.simulate(HAMMERSTEIN, controller, djmpc.Reference(y=y), steps=5)
        )(jnp.array([0.6, -0.3]))
        return jnp.where(runs.ok.all(), jnp.sum(jnp.sin(runs.y)), jnp.nan)

    check_gradient(
        loss,
        {"feature": 1.0, "R": 0.05, "upper": 0.5},
        np.random.default_rng(0),
        step=1e-4,
        forward=False,
    )


@pytest.mark.parametrize("kind", ["lpv", "periodic"])
def test_a_scheduled_plant_is_one_qp_and_tracks(kind):
    def step(x, u):
        p = u[1] if kind == "lpv" else jnp.sin(2 * np.pi * u[1] / 3)
        return (0.5 + 0.4 * p) * x + (1 + 0.5 * p) * u[0], x

    plant, times = NonlinearPlant(step, states=1, inputs=2), np.arange(160.0)
    signal, lifting = (
        (np.sin(times**2), liftings.lpv(1)) if kind == "lpv" else (times, liftings.periodic(3, 1))
    )
    data = djmpc.record(plant, np.c_[INPUTS, signal])
    predictor = djmpc.LiftedHankel(data[:120], lifting, lag=1, horizon=4)
    controller = djmpc.NonlinearMPC(
        predictor, djmpc.QuadraticCost(1.0, 1e-9), constraints=[djmpc.MeasuredDisturbance(1)]
    )
    reference, x0 = (
        djmpc.Reference(np.c_[0 * signal, signal][120:], 1.0),
        plant.state_after(data.u[:120]),
    )
    run = djmpc.simulate(plant, controller, reference, steps=20, past=data[:120], x0=x0)
    np.testing.assert_allclose(run.y[1:], 1, atol=1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="more samples than features"):
        djmpc.LiftedHankel(DATA[:9], liftings.volterra(), lag=2, horizon=4)
    with pytest.raises(ValueError, match="finite features"):
        djmpc.LiftedHankel(DATA, liftings.hammerstein(jnp.log), lag=2, horizon=4)
    kernel = liftings.random_features(4, [1.0, 2.0, 3.0], key=jax.random.key(0))
    with pytest.raises(ValueError, match="one a channel"):
        djmpc.LiftedHankel(DATA, kernel, lag=2, horizon=4, ridge=1e-6)
    with pytest.raises(ValueError, match="NonlinearMPC"):
        djmpc.MPC(PREDICTOR, COST)
