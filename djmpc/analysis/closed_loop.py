"""What a controller and a linear plant do together, in the long run."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from djmpc.analysis import figures
from djmpc.analysis.figures import Figure, Loop
from djmpc.analysis.law import is_linear
from djmpc.analysis.picture import plot_loop
from djmpc.arrays import Values, as_count, as_finite, check_sign, is_concrete, precise
from djmpc.compilation import quick_jit
from djmpc.controllers.mpc import MPC
from djmpc.data.trajectory import Trajectory
from djmpc.plants.linear import LinearPlant
from djmpc.problem.formulation import expect
from djmpc.problem.reference import Reference
from djmpc.problem.weights import as_weight
from djmpc.status import Status

if TYPE_CHECKING:
    import matplotlib.figure


class ClosedLoop(eqx.Module):
    """A loop while no inequality is active, from `closed_loop`.

    Each figure has a first derivative in the controller and the plant. If the loop does not settle,
    offsets, variances, costs and peaks are inf, with a zero derivative. With several steps a solve,
    they are averages from one solve to the next. A loop from `vmap` gives a batch of each figure.
    """

    _loop: Loop

    @property
    def status(self) -> Status:
        """The failure, if any, that keeps the controller from running on this plant."""
        return self._loop.status

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the controller solves. If not, the radius is inf."""
        return self.status == Status.solved

    @property
    def spectral_radius(self) -> Float[Array, "*batch"]:
        """The factor by which the slowest mode changes in a sample.

        Modes that no signal can excite or see do not count.
        """
        return jnp.where(self.ok, self._loop.modes.radius, jnp.inf)

    @property
    def stable(self) -> Bool[Array, "*batch"]:
        """Whether the radius is below one by more than rounding."""
        return self._figure(_stable)

    @property
    def poles(self) -> Complex[Array, "*batch n"]:
        """Of the step from one solve to the next, without a derivative. Hidden ones are zero."""
        return jnp.where(self._loop.modes.counted, self._loop.modes.poles, 0)

    def offset(self, reference: Reference, *, load: Values = 0.0) -> Float[Array, "*batch p"]:
        """Return the settled y less its reference. `load` is added to the plant's input."""
        return self._figure(figures.offset, _checked(reference), as_finite(load, "load"))

    def output_variance(self, noise_variance: Values) -> Float[Array, "*batch p"]:
        """Return the true outputs' stationary variance under white measurement noise.

        `noise_variance` is one number, or one for each output.
        """
        return self._variances(noise_variance)[..., self._inputs :]

    def input_variance(self, noise_variance: Values) -> Float[Array, "*batch m"]:
        """Like `output_variance`, for the inputs."""
        return self._variances(noise_variance)[..., : self._inputs]

    def average_cost(
        self,
        Q: Values,
        R: Values = 0.0,
        *,
        reference: Reference | None = None,
        load: Values = 0.0,
        noise_variance: Values = 0.0,
    ) -> Float[Array, "*batch"]:
        """Return the limit of `Run.cost` over the number of steps: offsets and variances."""
        given = _checked(reference), as_finite(load, "load"), _as_variance(noise_variance)
        return self._figure(figures.average_cost, _as_weights(Q, R), *given)

    def transient_cost(
        self, Q: Values, R: Values = 0.0, *, reference: Reference | None = None, load: Values = 0.0
    ) -> Float[Array, "*batch"]:
        """Return the cost of a whole `step_response`, measured from where its signals settle."""
        given = _checked(reference), as_finite(load, "load")
        return self._figure(figures.transient_cost, _as_weights(Q, R), *given)

    def step_response(
        self, reference: Reference | None = None, *, load: Values = 0.0, steps: int = 100
    ) -> Trajectory:
        """Return how u and y change once the setpoint changes by `reference`, or a load begins."""
        self._require_single("step_response")
        given = _checked(reference), as_finite(load, "load"), as_count(steps, "steps")
        signals = self._figure(figures.response, *given)
        return Trajectory(signals[:, : self._inputs], signals[:, self._inputs :])

    @property
    def peak_sensitivity(self) -> Float[Array, "*batch"]:
        """The largest singular value of the output sensitivity over frequency.

        It compares the outputs in their own units. If those differ, use the scaled peak.
        """
        return self._figure(figures.peak_sensitivity, False)

    @property
    def scaled_peak_sensitivity(self) -> Float[Array, "*batch"]:
        """The same with each output in its spread, which does not depend on units."""
        return self._figure(figures.peak_sensitivity, True)

    @property
    def gain_margin(self) -> Float[Array, "*batch m 2"]:
        """The factors on each input, one at a time, between which the loop stays stable.

        With several steps a solve they are safe, but not the widest. An unstable loop has ones.
        """
        return self._figure(figures.gain_margin)

    @property
    def delay_margin(self) -> Float[Array, "*batch m"]:
        """The delay on each input, one at a time and in samples, up to which the loop is stable.

        With several steps a solve it is safe, but not the longest. An unstable loop has zeros.
        """
        return self._figure(figures.delay_margin)

    def plot(self) -> "matplotlib.figure.Figure":
        """Draw the poles, the sensitivity, and the responses to a setpoint step and to a load."""
        self._require_single("plot")
        return plot_loop(self._loop)

    @property
    def _inputs(self) -> int:
        return self._loop.law.layout.sizes.inputs

    def _variances(self, noise_variance: Values) -> Array:
        return self._figure(figures.variances, _as_variance(noise_variance))

    def _figure(self, function: Callable[..., Figure], *arguments: Any) -> Array:
        value, status = _for_each_member(function, self._loop, arguments)
        _raise_if_failed(status)
        return value

    def _require_single(self, name: str) -> None:
        if self._loop.system.A.ndim > 2:
            raise ValueError(f"{name} takes one loop, but this is a batch. Call it inside vmap.")


def closed_loop(controller: MPC, plant: LinearPlant) -> ClosedLoop:
    """Return the linear loop of `controller` on `plant`, while no inequality is active.

    It passes through `jit`, `vmap` and `grad`. A controller that cannot solve on this plant raises
    an error, or with traced values gives a loop whose `status` says why.

    Examples
    --------
    >>> plant = djmpc.plants.LinearPlant([[1.0]], [[1.0]], [[1.0]])
    >>> model = djmpc.StateSpace(plant, lag=1, horizon=2)
    >>> loop = djmpc.closed_loop(djmpc.MPC(model, djmpc.QuadraticCost(1.0, 1.0)), plant)
    >>> print(loop.spectral_radius.round(6), loop.gain_margin.round(4))
    0.5 [[0. 3.]]
    """
    require_linear(controller, plant)
    loop = unchecked_loop(controller, plant)
    _raise_if_failed(loop.status)
    return loop


def require_linear(controller: Any, plant: Any) -> None:
    """Refuse a pair that makes no linear loop."""
    if not isinstance(controller, MPC):
        raise ValueError(
            f"closed_loop takes an MPC, but got {type(controller).__name__}, whose loop is not "
            "linear and time-invariant. If that wraps an MPC, pass it; else use simulate."
        )
    if not is_linear(controller):
        raise ValueError(
            "With a linear cost or 1-norms, inequalities are active at every solution, so there "
            "is no linear loop. Use simulate."
        )
    if not isinstance(plant, LinearPlant):
        raise ValueError(
            f"closed_loop takes a LinearPlant, but got {type(plant).__name__}. Linearise it, as "
            "diagnose(controller, plant=plant, x0=x0) does, or fit some to a log with surrogates."
        )
    m, p, _, _ = controller.sizes
    if (plant.inputs, plant.outputs) != (m, p):
        raise ValueError(
            f"The plant has {plant.inputs} inputs and {plant.outputs} outputs, "
            f"but the controller has {m} and {p}. Build it from this plant's data."
        )


@quick_jit
@precise
def unchecked_loop(controller: MPC, plant: LinearPlant) -> ClosedLoop:
    """Like `closed_loop`, for a pair that is known to fit, and with any failure as a status."""
    return ClosedLoop(Loop.of(controller, plant))


@quick_jit
@precise
def _for_each_member(function: Callable[..., Figure], loop: Loop, arguments: Any) -> Figure:
    def of_loop(loop: Loop) -> Figure:
        return function(loop, *arguments)

    batch_axes = range(loop.system.A.ndim - 2)
    return functools.reduce(lambda inner, _: jax.vmap(inner), batch_axes, of_loop)(loop)


def _stable(loop: Loop) -> Figure:
    return Figure(loop.settles[0], Status.solved)


def _raise_if_failed(status: Status) -> None:
    """In a batch, a failure stays with its member."""
    if not is_concrete(status):
        return
    with jax.ensure_compile_time_eval():
        failed = np.asarray(status != Status.solved)
    if failed.ndim == 0 and failed:
        raise ValueError(f"The controller cannot solve in this loop. {Status[status]}")


def _checked(reference: Reference | None) -> Reference:
    expect(reference, Reference | None, "reference", "Reference(u=..., y=...)")
    return Reference() if reference is None else reference.without_bounds()


def _as_variance(value: Values) -> Array:
    return check_sign(as_finite(value, "noise_variance"), "noise_variance")


def _as_weights(Q: Values, R: Values) -> tuple[Array, Array]:
    return as_weight(Q, "Q"), as_weight(R, "R")
