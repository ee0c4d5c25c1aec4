"""Each lifting on a plant of its class: held-out prediction, then a setpoint in closed loop."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import Claims, save
from jaxtyping import Array, PRNGKeyArray
from scipy.optimize import minimize

import djmpc
from djmpc import liftings
from djmpc.plants import NonlinearPlant

KEYS, HORIZON = jax.random.split(jax.random.key(0), 3), 8
INPUTS = np.asarray(djmpc.signals.uniform(600, key=KEYS[0]))
HAMMERSTEIN, BOX = djmpc.plants.hammerstein(), djmpc.InputBounds(-1.0, 1.0)


def scalar(step: Callable[[Array, Array], Array], inputs: int = 1) -> NonlinearPlant:
    return NonlinearPlant(lambda x, u: (step(x, u), x), states=1, inputs=inputs)


def powers(u: Array) -> Array:
    return jnp.concatenate([u, u**2, u**3])


WIENER = NonlinearPlant(lambda x, u: (0.7 * x + 0.4 * u, jnp.arcsinh(x)), states=1, inputs=1)
VOLTERRA = NonlinearPlant(
    lambda x, u: (u, 0.8 * u + 0.5 * x + 0.3 * u * x - 0.2 * x**2), states=1, inputs=1
)
EXACT = {
    "Hammerstein": (HAMMERSTEIN, liftings.hammerstein(powers), 2),
    "Wiener": (WIENER, liftings.wiener(lambda y: jnp.sinh(y) - y), 1),
    "Volterra": (VOLTERRA, liftings.volterra(), 1),
    "bilinear": (scalar(lambda x, u: 0.6 * x + 0.5 * u + 0.2 * x * u), liftings.bilinear(), 1),
    "NARX": (scalar(lambda x, u: 0.8 * jnp.sin(x) + 0.5 * u), liftings.narx(jnp.sin), 1),
    "feedback-linearisable": (
        scalar(lambda x, u: 0.5 * x + (1 + 0.5 * jnp.cos(x)) * u),
        liftings.feedback_linearisable(jnp.cos),
        1,
    ),
}
SCHEDULED = {
    "LPV": (lambda p: p, np.sin(np.arange(600.0) ** 2), liftings.lpv(1)),
    "periodic": (lambda t: jnp.sin(2 * np.pi * t / 3), np.arange(600.0), liftings.periodic(3, 1)),
}
BENT = scalar(lambda x, u: 0.7 * x + 0.3 * jnp.cos(2.5 * x) - 0.2 + 0.5 * u)


@eqx.filter_jit
def held_out_error(predictor: djmpc.LiftedHankel, data: djmpc.Trajectory) -> Array:
    """The RMS error over the horizon, on the windows of the last 200 samples."""
    lag = predictor.lag
    rows = np.arange(400, 600 - lag - HORIZON)[:, None] + np.arange(lag + HORIZON)

    def error(u: Array, y: Array) -> Array:
        return predictor.predict(djmpc.Trajectory(u[:lag], y[:lag]), u[lag:]) - y[lag:]

    return jnp.sqrt(jnp.mean(jax.vmap(error)(data.u[rows], data.y[rows]) ** 2))


def tracking_error(plant: NonlinearPlant, predictor: djmpc.LiftedHankel) -> float:
    cost = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(0.05)
    run = djmpc.simulate(
        plant,
        djmpc.NonlinearMPC(predictor, cost, constraints=[BOX]),
        djmpc.Reference(y=0.5),
        steps=50,
    )
    return float(np.abs(run.y[-5:] - 0.5).max()) if run.ok.all() else np.inf


def exact_classes(claims: Claims) -> None:
    for name, (plant, lifting, lag) in EXACT.items():
        data = djmpc.record(plant, INPUTS)
        predictor = djmpc.LiftedHankel(data[:400], lifting, lag=lag, horizon=HORIZON)
        error, offset = held_out_error(predictor, data), tracking_error(plant, predictor)
        claims.check(
            max(error, offset) < 1e-6, f"{name}: predicts to {error:.0e}, tracks to {offset:.0e}"
        )
    for name, (effect, signal, lifting) in SCHEDULED.items():
        plant = scalar(
            lambda x, u, f=effect: (0.5 + 0.4 * f(u[1])) * x + (1 + 0.5 * f(u[1])) * u[0], 2
        )
        data = djmpc.record(plant, np.c_[INPUTS, signal])
        predictor = djmpc.LiftedHankel(data[:400], lifting, lag=1, horizon=HORIZON)
        controller = djmpc.NonlinearMPC(
            predictor, djmpc.QuadraticCost(1.0, 1e-9), constraints=[djmpc.MeasuredDisturbance(1)]
        )
        reference, x0 = (
            djmpc.Reference(np.c_[0 * signal, signal][400:], 0.5),
            plant.state_after(data.u[:400]),
        )
        run = djmpc.simulate(plant, controller, reference, steps=50, past=data[:400], x0=x0)
        error, offset = held_out_error(predictor, data), np.abs(run.y[1:] - 0.5).max()
        claims.check(
            max(error, offset) < 1e-6, f"{name}: predicts to {error:.0e}, tracks to {offset:.0e}"
        )


def approximations(claims: Claims) -> None:
    data = djmpc.record(BENT, INPUTS)

    def fitted(lifting: liftings.Lifting, ridge: float = 1e-9) -> djmpc.LiftedHankel:
        return djmpc.LiftedHankel(data[:400], lifting, lag=1, horizon=HORIZON, ridge=ridge)

    def training_error(network: eqx.nn.Sequential, key: PRNGKeyArray) -> Array:
        predictor, start = fitted(liftings.narx(network)), jax.random.randint(key, (), 0, 390)
        u, y = (
            jax.lax.dynamic_slice_in_dim(signal, start, 1 + HORIZON) for signal in (data.u, data.y)
        )
        return jnp.mean((predictor.predict(djmpc.Trajectory(u[:1], y[:1]), u[1:]) - y[1:]) ** 2)

    network = eqx.nn.MLP(3, 6, 8, 1, jnp.tanh, jnp.tanh, key=KEYS[1])
    network = djmpc.tune(training_error, network, key=KEYS[2], steps=200, runs=16).params
    linear = held_out_error(fitted(liftings.koopman(lambda y: y[:0])), data)
    for name, lifting in {
        "Koopman": liftings.koopman(
            lambda y: jnp.concatenate([jnp.cos(2.5 * y), jnp.sin(2.5 * y), y**2])
        ),
        "kernel": liftings.random_features(60, 1.0, key=KEYS[1]),
        "learned": liftings.narx(network),
    }.items():
        error, offset = held_out_error(fitted(lifting), data), tracking_error(BENT, fitted(lifting))
        claims.check(
            error < 0.75 * linear and offset < 0.1,
            f"{name}: held-out error {error:.2g} (linear: {linear:.2g}), tracks to {offset:.0e}",
        )


def against_an_nlp_solver(claims: Claims) -> None:
    data, x0, gaps = djmpc.record(HAMMERSTEIN, INPUTS), HAMMERSTEIN.state_after(INPUTS), []
    predictor = djmpc.LiftedHankel(data, liftings.hammerstein(powers), lag=2, horizon=HORIZON)
    controller = djmpc.NonlinearMPC(predictor, djmpc.QuadraticCost(1.0, 0.01), constraints=[BOX])

    @jax.jit
    @jax.value_and_grad
    def cost(u: Array, target: float) -> Array:
        return jnp.sum((djmpc.record(HAMMERSTEIN, u, x0=x0).y - target) ** 2) + 0.01 * u @ u

    for target in np.linspace(-1, 2, 7):
        plan = controller.plan(data, djmpc.Reference(y=target))
        best = minimize(
            lambda u, t=target: tuple(map(np.array, cost(u, t))),
            np.zeros(HORIZON),
            jac=True,
            method="SLSQP",
            bounds=[(-1, 1)] * HORIZON,
            tol=1e-15,
        )
        gaps.append(np.abs(plan.u[:, 0] - best.x).max() if plan.ok else np.inf)
    claims.check(
        max(gaps) < 1e-5,
        f"Hammerstein plans are within {max(gaps):.0e} of SLSQP on the true model, at 7 targets",
    )


def disk(claims: Claims) -> None:
    plant = djmpc.plants.unbalanced_disk()
    data = djmpc.record(plant, djmpc.signals.uniform(89, lower=-10, upper=10, key=KEYS[0]))
    predictor = djmpc.LiftedHankel(
        data, liftings.lpv(lambda angle: jnp.sinc(angle / np.pi)), lag=2, horizon=20
    )
    controller = djmpc.NonlinearMPC(
        predictor, djmpc.QuadraticCost(16.0, 0.01), constraints=[djmpc.InputBounds(-10, 10)]
    )
    run = djmpc.simulate(plant, controller, djmpc.Reference(), steps=200, x0=[-np.pi / 2, 0])
    save(run.plot(), "disk")
    angle = np.abs(run.y[-50:]).max()
    claims.check(
        run.ok.all() and angle < 1e-6, f"From -π/2 the disk ends within {angle:.0e} rad of upright"
    )


if __name__ == "__main__":
    found = Claims()
    for part in (exact_classes, approximations, against_an_nlp_solver, disk):
        part(found)
    found.finish()
