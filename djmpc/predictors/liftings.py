"""Basis functions in which a nonlinear plant is linear. Each preset returns a `Lifting`.

A preset's `basis` maps one sample, or one extended state, to a vector. If it is an Equinox
module, its arrays can be trained through the controller.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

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


class Samples(NamedTuple):
    """The last `lag` samples and the present one, oldest first."""

    u: Float[Array, "lag_plus_1 m"]
    y: Float[Array, "lag_plus_1 q"]
    """Outputs, then their observables. Only an implicit lifting may use the last row."""
    measured: Float[Array, "lag_plus_1 p"]
    """Outputs as far as they are measured, then the last of them, held."""

    @property
    def linear(self) -> Array:
        """The inputs and the past outputs, as one vector."""
        return jnp.concatenate([self.u.ravel(), self.y[:-1].ravel()])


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
    u = samples.u.ravel()
    return _join(samples.linear, jnp.outer(u, u)[np.triu_indices(len(u))])


def volterra() -> Lifting:
    """A second-order Volterra plant: all products of two inputs within the window."""
    return Lifting(_volterra)


def _bilinear(samples: Samples) -> Array:
    return _join(samples.linear, jnp.outer(samples.u.ravel(), samples.y[:-1].ravel()))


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
    return _join(samples.linear, drift, jnp.outer(samples.u.ravel(), drift))


def feedback_linearisable(basis: Basis) -> Lifting:
    """y = f(ξ) + g(ξ) u, where ξ holds the past outputs and f and g combine ξ and `basis(ξ)`."""
    return Lifting(eqx.Partial(_feedback_linearisable, basis))


def _linear(samples: Samples) -> Array:
    return samples.linear


def koopman(observables: Basis) -> Lifting:
    """A linear model of the outputs together with `observables(y)`. It stays one QP."""
    return Lifting(_linear, observables, convex=True)


def _fourier(key: PRNGKeyArray, length_scale: Array, count: int, x: Array) -> Array:
    frequencies = jax.random.normal(key, (count, len(x)), x.dtype)
    angles = frequencies @ (x / length_scale.astype(x.dtype))
    return _join(jnp.cos(angles), jnp.sin(angles)) / count**0.5


def random_features(count: int, length_scale: Values = 1.0, *, key: PRNGKeyArray) -> Lifting:
    """A Gaussian kernel on `narx`'s x, by `count` random frequencies. It needs a ridge."""
    length_scale = as_finite(length_scale, "length_scale")
    count = as_count(count, "count")
    return narx(eqx.Partial(_fourier, key, length_scale, count))


def _scheduled_by_outputs(schedule: Basis, samples: Samples) -> Array:
    scheduling = on_each_row(schedule, samples.measured[:-1])
    past = jnp.hstack([samples.u[:-1], samples.y[:-1]])
    past_products = past[:, :, None] * scheduling[:, None, :]
    present_products = jnp.outer(samples.u[-1], scheduling[-1])
    return _join(samples.linear, past_products, present_products)


def _scheduled_by_inputs(channels: tuple[int, ...], samples: Samples) -> Array:
    is_scheduling = np.isin(np.arange(samples.u.shape[1]), channels)
    signals = _join(samples.u[:, ~is_scheduling], samples.y[:-1])
    return _join(signals, jnp.outer(signals, samples.u[:, is_scheduling].ravel()))


def lpv(schedule: Basis | int | tuple[int, ...]) -> Lifting:
    """A linear plant whose coefficients are affine in a measured scheduling signal. One QP.

    `schedule` is a function of the output, whose last measured value is held over the horizon. Or
    it is the indices of inputs that carry the signal; mark those with `MeasuredDisturbance`, and
    give their forecast in `Reference.u`.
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
    return jnp.outer(phase, _join(samples.u[:, others], samples.y[:-1])).ravel()


def periodic(period: int, channel: int) -> Lifting:
    """A linear plant whose coefficients repeat every `period` samples. One QP.

    The input `channel` counts the samples. Mark it with `MeasuredDisturbance`, and give the count
    in `Reference.u`.
    """
    return Lifting(eqx.Partial(_periodic, as_count(period, "period"), channel), convex=True)
