"""The figures of one linear loop, in the user's units. `ClosedLoop` says what each means."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from djmpc.analysis import margins
from djmpc.analysis.frequency import frequency_grid, peak_gain
from djmpc.analysis.interconnection import Ports, connect, status_on, status_under_noise
from djmpc.analysis.law import Law, linear_law
from djmpc.analysis.long_run import settled_state, stationary
from djmpc.analysis.minimal import System, minimal
from djmpc.analysis.modes import Modes, decays
from djmpc.arrays import per_channel
from djmpc.controllers.mpc import MPC
from djmpc.plants.linear import LinearPlant
from djmpc.problem.reference import Reference
from djmpc.problem.weights import weight_matrix
from djmpc.status import Status, first_failure

_LAST_ROW = 2**30


class Loop(eqx.Module):
    """A law, and the system that it makes with a plant."""

    law: Law
    plant: System
    """Without hidden modes, and in the law's units."""
    system: System
    modes: Modes
    status: Status

    @staticmethod
    def of(controller: MPC, plant: LinearPlant) -> "Loop":
        """Close the loop."""
        law = linear_law(controller)
        given = System(*(M.astype(law.scale.dtype) for M in (plant.A, plant.B, plant.C, plant.D)))
        u_scale, y_scale = jnp.split(law.scale, [plant.inputs])
        standard = minimal(given.scaled(1 / y_scale, u_scale))
        system = connect(law, standard)
        modes = Modes.of(system, Ports.of(law), law.scale)
        status = first_failure(law.status, status_on(law, standard))
        return Loop(law=law, plant=standard, system=system, modes=modes, status=status)

    @property
    def ports(self) -> Ports:
        """Where the signals are in `system`."""
        return Ports.of(self.law)

    @property
    def u_scale(self) -> Float[Array, " m"]:
        """The unit of the inputs in `system`."""
        return self.law.scale[: self.law.layout.sizes.inputs]

    @property
    def y_scale(self) -> Float[Array, " p"]:
        """The unit of the outputs in `system`."""
        return self.law.scale[self.law.layout.sizes.inputs :]

    @property
    def settles(self) -> Bool[Array, " channels"]:
        """Whether each input, and then each output, comes to rest."""
        m, p, _, _ = self.law.layout.sizes
        radii = jnp.repeat(jnp.stack([self.modes.radius, self.modes.output_radius]), np.r_[m, p])
        return decays(radii) & (self.status == Status.solved)

    def in_user_units(self) -> System:
        """Return `system` with all its inputs and outputs in the user's units."""
        ports = self.ports
        of_sample = jnp.concatenate([self.law.scale, self.u_scale])
        inputs = jnp.append(
            jnp.ones_like(of_sample, shape=ports.targets.shape), jnp.tile(of_sample, ports.steps)
        )
        return self.system.scaled(jnp.tile(self.law.scale, ports.steps), 1 / inputs)


class Figure(NamedTuple):
    """A value that is infinite if the loop does not settle, or if its own status is a failure."""

    value: Array
    status: Status


def settled_errors(loop: Loop, reference: Reference, load: Array) -> Figure:
    """Return (u, y) less the reference, a row for each sample from one solve to the next."""
    drive = _drive(loop, reference, load).at[0].set(1)
    A, B, C, D = loop.system
    state = settled_state(A, B @ drive, loop.modes.output_radius)
    wanted = drive[None, 1 : 1 + len(loop.law.scale)]
    errors = _by_sample(loop, C @ state + D @ drive) - wanted

    law = loop.law
    theta = law.parameter(state[: len(law.update)], drive[loop.ports.targets])
    status = Status.where(loop.settles[-1], law.conditions.status(theta - law.shift), Status.solved)
    return Figure(errors, status)


def offset(loop: Loop, reference: Reference, load: Array) -> Figure:
    """Return the settled y less its reference."""
    errors, status = settled_errors(loop, reference, load)
    m = len(loop.u_scale)
    return _if_settled(loop.settles[-1], errors.mean(axis=0)[m:], status)


def covariance(loop: Loop, noise_variance: Array) -> Figure:
    """Return the stationary covariance of (u, y), averaged from one solve to the next."""
    ports = loop.ports
    A, B, C, D = loop.system.part(np.hstack([ports.u, ports.y]), ports.noise)
    variance = per_channel(noise_variance.astype(A.dtype), len(loop.y_scale), "noise_variance")
    variances = jnp.tile(variance / loop.y_scale**2, (1, ports.steps))
    of_state = stationary(A, B * variances @ B.T, loop.modes.output_radius)
    total = _summed_over_samples(loop, C @ of_state @ C.T + D * variances @ D.T)
    status = Status.where(variance.any(), status_under_noise(loop.law), Status.solved)
    return Figure(total / ports.steps, status)


def variances(loop: Loop, noise_variance: Array) -> Figure:
    """Return the stationary variance of each input, and then of each output."""
    matrix, status = covariance(loop, noise_variance)
    return _if_settled(loop.settles, jnp.diagonal(matrix), status)


def average_cost(
    loop: Loop, weights: tuple[Array, Array], reference: Reference, load: Array, noise: Array
) -> Figure:
    """Return the expected cost of a sample in the long run."""
    errors, status = settled_errors(loop, reference, load)
    of_noise, noise_status = covariance(loop, noise)
    squares = errors.T @ errors / len(errors) + of_noise
    return _weighted(loop, weights, squares, first_failure(status, noise_status))


def transient_cost(
    loop: Loop, weights: tuple[Array, Array], reference: Reference, load: Array
) -> Figure:
    """Return the cost of all samples after a step, measured from where the signals settle."""
    A, B, C, _ = loop.system
    radius = loop.modes.output_radius
    distance = settled_state(A, B @ _drive(loop, reference, load), radius)
    of_state = stationary(A, jnp.outer(distance, distance), radius)
    return _weighted(loop, weights, _summed_over_samples(loop, C @ of_state @ C.T), Status.solved)


def response(loop: Loop, reference: Reference, load: Array, steps: int) -> Figure:
    """Return the change of (u, y) after a step of the reference and of the load."""
    A, B, C, D = loop.system
    drive = _drive(loop, reference, load)

    def advance(state: Array, _: None) -> tuple[Array, Array]:
        return A @ state + B @ drive, _by_sample(loop, C @ state + D @ drive)

    solves = -(-steps // loop.ports.steps)
    _, signals = lax.scan(advance, jnp.zeros_like(A[0]), length=solves)
    by_sample = signals.reshape(-1, len(loop.law.scale))[:steps]
    return Figure(jnp.where(loop.status == Status.solved, by_sample, jnp.inf), Status.solved)


def sensitivity(loop: Loop, scaled: bool) -> System:
    """Return the system from a disturbance of the outputs to their measurement."""
    ports = loop.ports
    system = loop.system.part(ports.y, ports.noise)
    system = system._replace(D=system.D + jnp.eye(ports.y.size, dtype=system.D.dtype))
    if scaled:
        return system
    units = jnp.tile(loop.y_scale, ports.steps)
    return system.scaled(units, 1 / units)


def peak_sensitivity(loop: Loop, scaled: bool) -> Figure:
    """Return the peak of `sensitivity`."""
    settles = loop.settles[-1]
    system = _harmless_unless(settles, sensitivity(loop, scaled))
    return _if_settled(settles, peak_gain(system, frequency_grid(loop.modes)), Status.solved)


def gain_margin(loop: Loop) -> Figure:
    """Return the least and the largest factor for each input."""
    factors = _at_each_input(loop, margins.gain_margin)
    return Figure(jnp.where(loop.settles[0], factors, 1), Status.solved)


def delay_margin(loop: Loop) -> Figure:
    """Return the largest delay for each input."""
    delays = _at_each_input(loop, margins.delay_margin)
    return Figure(jnp.where(loop.settles[0], delays, 0), Status.solved)


def _at_each_input(loop: Loop, margin: Callable[[System, Array], Array]) -> Array:
    system = _harmless_unless(loop.settles[0], loop.system)
    grid = frequency_grid(loop.modes)
    ports = loop.ports
    return jax.vmap(lambda u, load: margin(system.part(u, load), grid))(ports.u.T, ports.load.T)


def _harmless_unless(settles: Array, system: System) -> System:
    """A pole on the circle would make the response, and so a derivative, infinite."""
    return system._replace(A=jnp.where(settles, system.A, 0))


def _drive(loop: Loop, reference: Reference, load: Array) -> Float[Array, " inputs"]:
    """Return the system's inputs for the last row of a reference, without the constant one."""
    layout = loop.law.layout
    ports = loop.ports
    dtype = loop.system.A.dtype
    targets = layout.targets(reference.at(jnp.array(_LAST_ROW), layout.sizes), dtype)
    load = per_channel(load.astype(dtype), layout.sizes.inputs, "load") / loop.u_scale
    drive = jnp.zeros_like(loop.system.B[0]).at[ports.targets[1:]].set(targets)
    return drive.at[ports.load].set(jnp.tile(load, (ports.steps, 1)))


def _by_sample(loop: Loop, outputs: Array) -> Float[Array, "steps channels"]:
    return outputs.reshape(loop.ports.steps, -1) * loop.law.scale[None]


def _summed_over_samples(loop: Loop, products: Array) -> Float[Array, "channels channels"]:
    """From the products of all the system's outputs, add up those within each sample."""
    scale = loop.law.scale
    blocks = products.reshape(2 * (loop.ports.steps, len(scale)))
    return jnp.outer(scale, scale) * jnp.trace(blocks, axis1=0, axis2=2)


def _weighted(loop: Loop, weights: tuple[Array, Array], squares: Array, status: Status) -> Figure:
    m, p, _, _ = loop.law.layout.sizes
    Q, Q_status = weight_matrix(weights[0], p, "Q", squares.dtype)
    R, R_status = weight_matrix(weights[1], m, "R", squares.dtype)
    cost = jnp.sum(R * squares[:m, :m]) + jnp.sum(Q * squares[m:, m:])
    settles = jnp.where(R.any(), loop.settles[0], loop.settles[-1])
    return _if_settled(settles, cost, first_failure(status, Q_status, R_status))


def _if_settled(settles: Array, value: Array, status: Status) -> Figure:
    return Figure(jnp.where(settles & (status == Status.solved), value, jnp.inf), status)
