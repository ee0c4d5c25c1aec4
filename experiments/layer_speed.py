"""A training step in which a network gives each member its own weights, beside cvxpylayers."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import TANK_TARGET, Claims, tank_controller, tank_data, tank_run, timed
from cvxpylayers.jax import CvxpyLayer
from jaxtyping import Array, Float

import djmpc

BATCH = 64
LAG = 4
HORIZON = 30
OPTIMISER = optax.adam(1e-3)
Layer = Callable[[Array, Array, Array], Float[Array, "batch m"]]
"""From each member's diagonals of Q and R, a row a step, and its window, to its first input."""


def own_layer(data: djmpc.Trajectory) -> Layer:
    """Return workload A's controller as a layer."""
    base = tank_controller(data)

    def first_input(Q: Array, R: Array, window: Array) -> Array:
        cost = djmpc.QuadraticCost(jax.vmap(jnp.diag)(Q), jax.vmap(jnp.diag)(R))
        controller = base.replace(cost=cost)
        state = controller.init(djmpc.Trajectory(window[:, :2], window[:, 2:]))
        u, _, _ = controller.step(state, TANK_TARGET)
        return u

    return jax.vmap(first_input)


def peer_layer(data: djmpc.Trajectory) -> Layer:
    """Return the same problem in cvxpylayers, with Clarabel: its default, SCS, is far slower."""
    Hu, Hy = (np.asarray(djmpc.hankel(signal, LAG + HORIZON)) for signal in (data.u, data.y))
    alpha = cp.Variable(Hu.shape[1])
    sigma, u, y = (cp.Variable(len(Hu)) for _ in range(3))
    root_Q, root_R = (cp.Parameter(2 * HORIZON) for _ in range(2))
    u_past, y_past = (cp.Parameter(2 * LAG) for _ in range(2))
    u_error = u[2 * LAG :] - np.tile(np.asarray(TANK_TARGET.u), HORIZON)
    y_error = y[2 * LAG :] - np.tile(np.asarray(TANK_TARGET.y), HORIZON)
    cost = cp.sum_squares(cp.multiply(root_Q, y_error)) + 0.1 * cp.sum_squares(alpha)
    cost += cp.sum_squares(cp.multiply(root_R, u_error)) + 1e3 * cp.sum_squares(sigma)
    rows = [u == Hu @ alpha, y + sigma == Hy @ alpha]
    rows += [u[: 2 * LAG] == u_past, y[: 2 * LAG] == y_past]
    rows += [u_error[-2 * LAG :] == 0, y_error[-2 * LAG :] == 0]
    rows += [u[2 * LAG :] >= -1.2, u[2 * LAG :] <= 2]
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cost), rows),
        parameters=[root_Q, root_R, u_past, y_past],
        variables=[u],
        solver_args={"solve_method": "Clarabel"},
    )

    def first_inputs(Q: Array, R: Array, windows: Array) -> Array:
        given = jnp.sqrt(Q), jnp.sqrt(R), windows[..., :2], windows[..., 2:]
        (inputs,) = layer(*(values.reshape(len(windows), -1) for values in given))
        return inputs[:, 2 * LAG : 2 * LAG + 2]

    return first_inputs


def training_step(layer: Layer) -> Callable[..., Any]:
    """Return one step of Adam on a network that maps a window to weights for each step."""

    def loss(network: eqx.nn.MLP, windows: Array) -> Array:
        factors = jnp.exp(jax.vmap(network)(windows.reshape(len(windows), -1)))
        factors = factors.reshape(len(windows), 2, HORIZON, 2)
        return jnp.mean((layer(3.0 * factors[:, 0], 1e-4 * factors[:, 1], windows) - 1) ** 2)

    def step(network: eqx.nn.MLP, state: optax.OptState, windows: Array) -> tuple[Any, ...]:
        value, gradient = eqx.filter_value_and_grad(loss)(network, windows)
        updates, state = OPTIMISER.update(gradient, state)
        return eqx.apply_updates(network, updates), state, value, gradient

    return step


def measure(claims: Claims) -> None:
    """Time both on the same batch of a closed loop's windows, and check the results."""
    keys = jax.random.split(jax.random.key(0), 3)
    data = tank_data(keys[0])
    run = tank_run(tank_controller(data), keys[1])
    signals = np.hstack([run.u, run.y_measured])
    windows = jnp.stack([signals[k : k + LAG] for k in range(0, 2 * BATCH, 2)])
    network = eqx.nn.MLP(4 * LAG, 4 * HORIZON, width_size=32, depth=1, key=keys[2])
    given = network, OPTIMISER.init(eqx.filter(network, eqx.is_array)), windows

    own_step = eqx.filter_jit(training_step(own_layer(data)))
    own_step(*given)
    own = np.median([timed(lambda: own_step(*given))[0] for _ in range(20)]) / BATCH
    peer_step = training_step(peer_layer(data))
    peer_step(*given[:2], windows[:1])
    seconds, (_, _, peer_loss, _) = timed(lambda: peer_step(*given))
    peer = seconds / BATCH

    _, _, loss, gradient = own_step(*given)
    size = optax.tree.norm(gradient)
    moved = [optax.tree.scale(sign * 1e-5 / size, gradient) for sign in (1, -1)]
    ahead, behind = (own_step(eqx.apply_updates(network, by), *given[1:])[2] for by in moved)
    slope_error = abs((ahead - behind) / 2e-5 / size - 1)
    claims.check(
        peer / own >= 200,
        f"A training step takes {1e3 * own:.3g} ms a member, and in cvxpylayers {1e3 * peer:.3g}: "
        f"{peer / own:.0f} times",
    )
    loss_error = abs(loss / peer_loss - 1)
    claims.check(loss_error < 1e-5, f"The two losses differ by a share of {loss_error:.1e}")
    claims.check(slope_error < 1e-5, f"The gradient meets central differences to {slope_error:.1e}")
