"""Learning through a controller. Name the parts to run, or none for all.

reference, imitation, excitation   `tune` against the untrained start, on new runs
policy                             a policy with a layer against a controller and a network
speed                              a training step beside cvxpylayers
"""

import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from common import Claims
from disk.comparison import compare
from jaxtyping import Array, PRNGKeyArray

import djmpc

KEYS = jax.random.split(jax.random.key(0), 5)
PLANT = djmpc.plants.LinearPlant([[0.85, 0.3], [-0.2, 0.8]], [[0.05], [0.4]], [[1.0, 0]])
NOISE = djmpc.GaussianNoise(0.05)
BOUNDS = [djmpc.InputBounds(-1.0, 1.0)]
DATA = djmpc.record(PLANT, djmpc.signals.prbs(300, key=KEYS[0]), noise=NOISE, key=KEYS[1])
CONTROLLER = djmpc.MPC(
    djmpc.SPC(DATA, lag=4, horizon=10), djmpc.QuadraticCost(1.0, 0.1), constraints=BOUNDS
)


def network_loss(network: eqx.nn.MLP, key: PRNGKeyArray) -> Array:
    """A known load acts in a way that the data never showed; a network moves the setpoint."""
    load = jax.random.uniform(key, (1,), minval=-1, maxval=1)

    def loaded(x: Array, u: Array) -> tuple[Array, Array]:
        return PLANT.step(x, u - 0.5 * load * jnp.abs(load))

    plant = djmpc.plants.NonlinearPlant(loaded, states=2, inputs=1)
    reference = djmpc.Reference(y=0.5 + network(load))
    controller = CONTROLLER.replace(solver=djmpc.ActiveSet(smoothing=0.1))
    run = djmpc.simulate(
        plant, controller, reference, steps=40, noise=NOISE, key=jax.random.fold_in(key, 1)
    )
    return jnp.sum((run.y[10:] - 0.5) ** 2)


def imitation_loss(weights: dict[str, Array], key: PRNGKeyArray) -> Array:
    """Match the inputs of an expert, who has the true model and weights of its own."""
    cost = djmpc.QuadraticCost(1.0, 0.02) + djmpc.InputMoveCost(0.5)
    expert = CONTROLLER.replace(predictor=djmpc.StateSpace(PLANT, lag=4, horizon=10), cost=cost)
    reference = djmpc.Reference(y=jax.random.uniform(key, minval=-1.5, maxval=1.5))
    shown = djmpc.simulate(PLANT, expert, reference, steps=24)
    student = CONTROLLER.replace(
        cost=djmpc.QuadraticCost(1.0, weights["R"]) + djmpc.InputMoveCost(weights["move"])
    )
    u, y = (jnp.pad(signal, ((4, 0), (0, 0))) for signal in (shown.u, shown.y))
    windows = jnp.arange(24)[:, None] + jnp.arange(4)[None]
    chosen = jax.vmap(lambda u, y: student.plan(djmpc.Trajectory(u, y), reference).u[0])(
        u[windows], y[windows]
    )
    return jnp.mean((chosen - shown.u) ** 2)


def excitation_loss(u: Array, key: PRNGKeyArray) -> Array:
    """The closed-loop cost of the controller that a short experiment with the input `u` yields."""
    keys = jax.random.split(key)
    predictor = djmpc.SPC(djmpc.record(PLANT, u, noise=NOISE, key=keys[0]), lag=4, horizon=10)
    reference = djmpc.Reference(1 / PLANT.steady_output(1.0), 1.0)
    run = djmpc.simulate(
        PLANT,
        CONTROLLER.replace(predictor=predictor),
        reference,
        steps=40,
        noise=NOISE,
        key=keys[1],
    )
    return jnp.sum((run.y[10:] - 1) ** 2)


def train(
    claims: Claims,
    name: str,
    loss: Callable[..., Array],
    start: Any,
    wrap: Callable[[Any], Any] = lambda p: p,
    **options: Any,
) -> Any:
    tuned = djmpc.tune(loss, wrap(start), key=KEYS[2], starts=1, **options).params
    before, after = (
        djmpc.monte_carlo(eqx.Partial(loss, p), runs=500, key=KEYS[3]) for p in (start, tuned)
    )
    margin = 2 * jnp.std(before - after) / 500**0.5
    claims.check(
        jnp.mean(before - after) > margin,
        f"{name}: loss {before.mean():.3g} before, {after.mean():.3g} after",
    )
    return tuned


def learn_reference(claims: Claims) -> None:
    network = eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=KEYS[4])
    network = eqx.tree_at(
        lambda n: (n.layers[-1].weight, n.layers[-1].bias), network, replace_fn=jnp.zeros_like
    )
    train(claims, "A network sets the reference", network_loss, network, steps=300, runs=16)


def imitate(claims: Claims) -> None:
    start = {"R": jnp.array(1.0, float), "move": jnp.array(0.01, float)}
    weights = train(claims, "Imitation of an expert", imitation_loss, start, steps=100)
    print(
        f"The expert's R = 0.02 and move weight = 0.5 came out as {weights['R']:.3f} and "
        f"{weights['move']:.3f}."
    )


def design_excitation(claims: Claims) -> None:
    u = 0.99 * djmpc.signals.prbs(60, key=KEYS[0])
    train(
        claims,
        "Excitation within ±1, against a PRBS",
        excitation_loss,
        u,
        lambda u: djmpc.domains.Bounded(u, -1, 1),
        steps=200,
        runs=16,
    )


def time_layer(claims: Claims) -> None:
    from layer_speed import measure  # Only this part needs cvxpylayers.

    measure(claims)


PARTS = {
    "reference": learn_reference,
    "imitation": imitate,
    "excitation": design_excitation,
    "policy": compare,
    "speed": time_layer,
}


def main() -> None:
    names = sys.argv[1:] or list(PARTS)
    if not set(names) <= set(PARTS):
        sys.exit(f"The parts are {', '.join(PARTS)}, but got {' '.join(names)}.")
    claims = Claims()
    for name in names:
        PARTS[name](claims)
    claims.finish()


if __name__ == "__main__":
    main()
