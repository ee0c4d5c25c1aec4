"""Basis functions in which a nonlinear plant is linear. Each preset returns a `Lifting`.

A preset's `basis` maps one sample, or one extended state, to a vector. If it is an Equinox
module, its arrays can be trained through the controller. It gets signals in the log's units, while
the presets' own products are of deviations from the operating point.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from djmpc.arrays import Values, as_count, as_finite

__all__ = [
    "Lifting",
    "bilinear",
    "feedback_linearisable",
    "hammerstein",
    "koopman",
    "lpv",
    "narx",
    "periodic",
    "random_features",
    "volterra",
    "wiener",
]

Basis = Callable[[Array], Array]


class OperatingPoint(NamedTuple):
    """The centre of a log."""

    u: Float[Array, " m"]
    y: Float[Array, " q"]
    """Of the outputs, then of their observables."""
    away: Bool[Array, ""]
    """Whether any signal lies far from zero. If not, the log is in deviations already."""

    def origin(self, centre: Array) -> Array:
        """Return what to subtract from a quantity with this centre."""
        return jnp.where(self.away, centre, 0)


class Samples(NamedTuple):
    """The last `lag` samples and the present one, oldest first."""

    u: Float[Array, "lag_plus_1 m"]
    y: Float[Array, "lag_plus_1 q"]
    """Outputs, then their observables. Only an implicit lifting may use the last row."""
    measured: Float[Array, "lag_plus_1 p"]
    """Outputs as far as they are measured, then the last of them, held."""
    point: OperatingPoint

    @property
    def linear(self) -> Array:
        """The inputs and the past outputs, as one vector."""
        return jnp.concatenate([self.u.ravel(), self.y[:-1].ravel()])

    def deviations(self) -> tuple[Float[Array, "lag_plus_1 m"], Float[Array, "lag q"]]:
        """Return the inputs and the past outputs, less the operating point."""
        point = self.point
        return self.u - point.origin(point.u)[None], self.y[:-1] - point.origin(point.y)[None]

    def offsets(self, terms: Array) -> Array:
        """Return terms that a model needs only at an operating point, and zeros around zero."""
        return jnp.where(self.point.away, terms, 0)


class Lifting(eqx.Module):
    """A model class: the present output is linear in `features(samples)` and a constant.

    Parameters
    ----------
    features
        From `Samples`, with the fields `u`, `y` and `measured`, to a vector.
    observables
        Functions of an output that are predicted along with it.
    convex
        Whether the outputs are affine in the inputs to be decided, so that one QP solves it.
    implicit
        Whether the features use the present output, which is then found by Newton's method.
    """

    features: Callable[[Samples], Array]
    observables: Basis | None = None
    convex: bool = eqx.field(static=True, default=False)
    implicit: bool = eqx.field(static=True, default=False)


def _join(*pieces: Array) -> Array:
    return jnp.concatenate([piece.ravel() for piece in pieces])


def on_each_row(basis: Basis, rows: Array) -> Array:
    """Return `basis` of each row, as a row."""
    return jax.vmap(lambda row: jnp.ravel(jnp.asarray(basis(row))))(rows)


def _hammerstein(basis: Basis, samples: Samples) -> Array:
    return _join(on_each_row(basis, samples.u), samples.y[:-1])


def hammerstein(basis: Basis) -> Lifting:
    """A linear plant whose input is an unknown combination of the functions `basis(u)`."""
    return Lifting(eqx.Partial(_hammerstein, basis))


def _wiener(basis: Basis, samples: Samples) -> Array:
    return _join(samples.linear, on_each_row(basis, samples.y))


def wiener(basis: Basis) -> Lifting:
    """A linear plant whose output is y plus an unknown combination of `basis(y)`, monotone in y.

    `basis` must not include y itself.
    """
    return Lifting(eqx.Partial(_wiener, basis), implicit=True)


def _volterra(samples: Samples) -> Array:
    u, _ = samples.deviations()
    return _join(samples.linear, jnp.outer(u, u)[np.triu_indices(u.size)])


def volterra() -> Lifting:
    """A second-order Volterra plant: all products of two inputs within the window."""
    return Lifting(_volterra)


def _bilinear(samples: Samples) -> Array:
    return _join(samples.linear, jnp.outer(*samples.deviations()))


def bilinear() -> Lifting:
    """A bilinear plant: all products of an input and a past output within the window."""
    return Lifting(_bilinear)


def _narx(basis: Basis, samples: Samples) -> Array:
    return _join(samples.linear, jnp.asarray(basis(samples.linear)))


def narx(basis: Basis) -> Lifting:
    """The output is linear in x and `basis(x)`, where x holds the inputs and then the past outputs.

    With a network as `basis` this is a trainable feature map.
    """
    return Lifting(eqx.Partial(_narx, basis))


def _feedback_linearisable(basis: Basis, samples: Samples) -> Array:
    drift = jnp.ravel(jnp.asarray(basis(samples.y[:-1].ravel())))
    usual_drift = jnp.ravel(jnp.asarray(basis(jnp.tile(samples.point.y, len(samples.y) - 1))))
    u, _ = samples.deviations()
    return _join(samples.linear, drift, jnp.outer(u, drift - samples.point.origin(usual_drift)))


def feedback_linearisable(basis: Basis) -> Lifting:
    """y = f(ξ) + g(ξ) u, where ξ holds the past outputs and f and g combine ξ and `basis(ξ)`."""
    return Lifting(eqx.Partial(_feedback_linearisable, basis))


def _linear(samples: Samples) -> Array:
    return samples.linear


def koopman(observables: Basis) -> Lifting:
    """A linear model of the outputs together with `observables(y)`. It stays one QP."""
    return Lifting(_linear, observables, convex=True)


def _fourier(key: PRNGKeyArray, length_scale: Array, count: int, samples: Samples) -> Array:
    u, y = samples.deviations()
    x = _join(u, y)
    frequencies = jax.random.normal(key, (count, len(x)), x.dtype)
    angles = frequencies @ (x / _for_each_entry(length_scale.astype(x.dtype), u, y))
    return _join(samples.linear, _join(jnp.cos(angles), jnp.sin(angles)) / count**0.5)


def _for_each_entry(length_scale: Array, u: Array, y: Array) -> Array:
    """Spread a length scale for each channel over the window of inputs and outputs."""
    m = u.shape[1]
    channels = m + y.shape[1]
    entries = u.size + y.size
    if length_scale.shape == (channels,):
        return _join(jnp.tile(length_scale[:m], len(u)), jnp.tile(length_scale[m:], len(y)))
    if length_scale.shape not in ((), (1,), (entries,)):
        raise ValueError(
            f"length_scale has shape {length_scale.shape}. Give one number, {channels} (one a "
            f"channel, inputs first), or {entries} (one for each entry of the window)."
        )
    return length_scale


def random_features(count: int, length_scale: Values = 1.0, *, key: PRNGKeyArray) -> Lifting:
    """A Gaussian kernel on `narx`'s x, by `count` random frequencies. It needs a ridge.

    `length_scale` is in the signals' units: one number, one a channel with the inputs first, or one
    for each entry of x.
    """
    length_scale = as_finite(length_scale, "length_scale")
    count = as_count(count, "count")
    return Lifting(eqx.Partial(_fourier, key, length_scale, count))


def _scheduled_by_outputs(schedule: Basis, samples: Samples) -> Array:
    def scheduled(y: Array) -> Array:
        return on_each_row(schedule, y).astype(y.dtype)

    measured = samples.measured[:-1]
    centre = jnp.broadcast_to(samples.point.y.astype(measured.dtype), measured.shape)
    usual, linear_part = jax.jvp(scheduled, (centre,), (measured - centre,))
    scheduling = scheduled(measured) - samples.point.origin(usual)
    u, y = samples.deviations()
    past_products = jnp.hstack([u[:-1], y])[:, :, None] * scheduling[:, None, :]
    present_products = jnp.outer(u[-1], scheduling[-1])
    # The schedule is held over the horizon, so it must not stand in for the outputs themselves.
    offsets = samples.offsets(scheduling - linear_part)
    return _join(samples.linear, past_products, present_products, offsets)


def _scheduled_by_inputs(channels: tuple[int, ...], samples: Samples) -> Array:
    is_scheduling = np.isin(np.arange(samples.u.shape[1]), channels)
    u, y = samples.deviations()
    scheduling = u[:, is_scheduling]
    products = jnp.outer(_join(u[:, ~is_scheduling], y), scheduling)
    signals = _join(samples.u[:, ~is_scheduling], samples.y[:-1])
    return _join(signals, products, samples.offsets(scheduling))


def lpv(schedule: Basis | int | tuple[int, ...]) -> Lifting:
    """A linear plant whose coefficients are affine in a measured scheduling signal. One QP.

    `schedule` is a function of the output, whose last measured value is held over the horizon. Or
    it is the indices of inputs that carry the signal; mark those with `MeasuredDisturbance`, and
    give their forecast in `Reference.u`. At an operating point the constant term is scheduled too.
    """
    if callable(schedule):
        return Lifting(eqx.Partial(_scheduled_by_outputs, schedule), convex=True)
    channels = tuple(np.atleast_1d(schedule).tolist())
    return Lifting(eqx.Partial(_scheduled_by_inputs, channels), convex=True)


def _periodic(period: int, channel: int, samples: Samples) -> Array:
    m = samples.u.shape[1]
    time = jnp.round(samples.u[-1, channel]).astype(int)
    phase = jax.nn.one_hot(time % period, period, dtype=samples.u.dtype)
    others = np.arange(m) != channel % m
    u, y = samples.deviations()
    return _join(jnp.outer(phase, _join(u[:, others], y)), samples.offsets(phase[1:]))


def periodic(period: int, channel: int) -> Lifting:
    """A linear plant whose coefficients repeat every `period` samples. One QP.

    The input `channel` counts the samples. Mark it with `MeasuredDisturbance`, and give the count
    in `Reference.u`. At an operating point the constant term repeats too.
    """
    return Lifting(eqx.Partial(_periodic, as_count(period, "period"), channel), convex=True)
