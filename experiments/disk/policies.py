"""Three policies with the same observations: a controller, a network, and one behind the other."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

import djmpc
from disk.task import LAG, MAX_VOLTAGE, MOVE_WEIGHT, record_log

_HORIZON = 5
_INPUT_WEIGHT = 0.003
"""With the task's move weight, the best of a grid on the development seeds."""
_FEATURES = 2 * LAG + 1
_WIDTH_WITH_LAYER = 32
_WIDTH_ALONE = 40


class Policy(eqx.Module):
    """With a layer, the network shifts the controller's setpoint. Without, it sets the voltage."""

    network: eqx.nn.MLP | None = None
    layer: djmpc.Trainable | None = None
    log: djmpc.Trajectory | None = None
    """A `Trainable` holds its log as a constant. Kept apart, all seeds share one program."""

    @property
    def controller(self) -> djmpc.MPC | None:
        """The layer's controller on this policy's log, which is not trained."""
        if self.layer is None:
            return None
        return self.layer.controller.replace(predictor=_predictor(jax.lax.stop_gradient(self.log)))


def controller_alone(key: PRNGKeyArray) -> Policy:
    """Return the plain controller, of which training tunes the weights."""
    log_key, _ = jax.random.split(key)
    return Policy(layer=_layer(), log=record_log(log_key))


def network_alone(key: PRNGKeyArray) -> Policy:
    """Return a network that knows nothing of the plant."""
    _, network_key = jax.random.split(key)
    return Policy(network=_network(_WIDTH_ALONE, network_key))


def network_and_controller(key: PRNGKeyArray) -> Policy:
    """Return the plain controller of the same key, behind a network."""
    log_key, network_key = jax.random.split(key)
    network = _network(_WIDTH_WITH_LAYER, network_key)
    return Policy(network=network, layer=_layer(), log=record_log(log_key))


def parameter_count(policy: Policy) -> int:
    """Count what training changes, and the coefficients that the predictor fits to the log."""
    trained = eqx.filter((policy.network, policy.layer), eqx.is_inexact_array)
    count = sum(leaf.size for leaf in jax.tree.leaves(trained))
    if policy.layer is None:
        return count
    regressors = 2 * (LAG - 1) + _HORIZON
    return count + _HORIZON * regressors


def features(past: djmpc.Trajectory, setpoint: Array) -> Float[Array, " features"]:
    """Return the window and the setpoint as error, angle, turns and voltages, each of about 1."""
    angles = past.y[:, 0]
    error = setpoint - angles[-1:]
    turns = 3 * jnp.diff(angles)
    voltages = 2 * past.u[:, 0] / MAX_VOLTAGE
    return jnp.concatenate([error, angles[-1:], turns, voltages])


def _predictor(log: Any) -> djmpc.Increments:
    """Predict changes, which gives the plain controller integral action against gravity."""
    return djmpc.Increments(log, lag=LAG, horizon=_HORIZON)


@functools.cache
def _layer() -> djmpc.Trainable:
    any_log = record_log(jax.random.key(0))
    controller = djmpc.MPC(
        _predictor(any_log),
        djmpc.QuadraticCost(1.0, _INPUT_WEIGHT) + djmpc.InputMoveCost(MOVE_WEIGHT),
        constraints=djmpc.InputBounds(-MAX_VOLTAGE, MAX_VOLTAGE),
    )
    return djmpc.Trainable(controller, where=lambda controller: controller.cost)


def _network(width: int, key: PRNGKeyArray) -> eqx.nn.MLP:
    """One hidden layer, and an output that starts at zero."""
    network = eqx.nn.MLP(_FEATURES, 1, width, depth=1, activation=jnp.tanh, key=key)
    return eqx.tree_at(
        lambda network: (network.layers[-1].weight, network.layers[-1].bias),
        network,
        replace_fn=jnp.zeros_like,
    )
