"""Join a law and a plant into one linear system, whose step runs from one solve to the next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from djmpc.analysis.law import Law
from djmpc.analysis.minimal import System
from djmpc.status import Status


class Ports(NamedTuple):
    """Where the loop's signals are among the system's inputs and outputs, a row a sample."""

    targets: Int[np.ndarray, " targets"]
    """A one, and then the references, in the user's units."""
    load: Int[np.ndarray, "steps m"]
    """Added to the plant's input, unknown to the controller."""
    noise: Int[np.ndarray, "steps p"]
    """Added to the measurement."""
    manual: Int[np.ndarray, "steps m"]
    """Added to the input, and observed with it."""
    u: Int[np.ndarray, "steps m"]
    """An output: what the controller asks for."""
    y: Int[np.ndarray, "steps p"]
    """An output: the plant's true one."""

    @classmethod
    def of(cls, law: Law) -> "Ports":
        """Lay out the signals of a loop under this law."""
        m, p, _, _ = law.layout.sizes
        steps, _, targets = law.of_targets.shape[-3:]
        inputs = targets + np.arange(steps * (m + p + m)).reshape(steps, -1)
        load, noise, manual = np.split(inputs, [m, m + p], axis=1)
        u, y = np.split(np.arange(steps * (m + p)).reshape(steps, -1), [m], axis=1)
        return cls(targets=np.arange(targets), load=load, noise=noise, manual=manual, u=u, y=y)

    @property
    def steps(self) -> int:
        """The samples between two solves."""
        return len(self.u)


def connect(law: Law, plant: System) -> System:
    """Return the loop, whose state is the window and then the plant's. Signals are as in `law`."""
    ports = Ports.of(law)
    entries = len(law.update)
    states = entries + len(plant.A)
    # Each quantity below is a map on the state at the solve and all inputs until the next.
    identity = jnp.eye(states + ports.manual.max() + 1, dtype=plant.A.dtype)
    window, x, inputs = jnp.split(identity, [entries, states])
    planned = law.of_window @ window[None] + law.of_targets @ inputs[None, ports.targets]

    outputs = []
    for step, u in enumerate(planned):
        observed = u + inputs[ports.manual[step]]
        acting = observed + inputs[ports.load[step]]
        y = plant.C @ x + plant.D @ acting
        x = plant.A @ x + plant.B @ acting
        window = law.update @ jnp.vstack([window, observed, y + inputs[ports.noise[step]]])
        outputs += [u, y]
    A, B = jnp.split(jnp.vstack([window, x]), [states], axis=1)
    C, D = jnp.split(jnp.vstack(outputs), [states], axis=1)
    return System(A, B, C, D)


def status_on(law: Law, plant: System) -> Status:
    """Return the failure, if any, with which the controller meets a typical window of the plant."""
    plant = lax.stop_gradient(plant)
    lag = law.layout.sizes.lag
    inputs = _typical((len(plant.A) + lag, plant.B.shape[1]), plant.A)

    def advance(x: Array, u: Array) -> tuple[Array, Array]:
        return plant.A @ x + plant.B @ u, plant.C @ x + plant.D @ u

    _, outputs = lax.scan(advance, jnp.zeros(len(plant.A), plant.A.dtype), inputs)
    return _status_at(law, jnp.append(inputs[-lag:], outputs[-lag:]))


def status_under_noise(law: Law) -> Status:
    """Return the failure, if any, with which the controller meets a window of noise."""
    return _status_at(law, _typical(law.window_scale.shape, law.scale))


def _status_at(law: Law, window: Float[Array, " window"]) -> Status:
    no_targets = jnp.zeros_like(law.of_targets[0, 0])
    return law.conditions.status(law.parameter(window, no_targets))


def _typical(shape: tuple[int, ...], like: Array) -> Array:
    return jnp.asarray(np.random.default_rng(0).normal(size=shape), like.dtype)
