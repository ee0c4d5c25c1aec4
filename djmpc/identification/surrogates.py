"""Stand-ins for a plant of which there is only a log."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from djmpc.data.trajectory import Trajectory
from djmpc.identification.arx import fit_arx, regression_rows
from djmpc.identification.one_step import OneStep
from djmpc.matrices import spectral_radius
from djmpc.plants.interface import NonlinearPlant
from djmpc.plants.noise import GaussianNoise

_BLOCKS = 20
"""The stretches into which a log is cut for resampling."""
_ATTEMPTS_A_MODEL = 20


class Scenario(NamedTuple):
    """A plant, and how a run on it starts and is disturbed."""

    plant: NonlinearPlant
    x0: Float[Array, " states"]
    past: Trajectory
    logged_inputs: Float[Array, "steps m"]
    """What the log goes on with. Its columns of measured disturbances apply to the run."""
    noise: GaussianNoise
    noise_key: PRNGKeyArray


class Surrogates(eqx.Module):
    """ARX models fitted to resampled blocks of a log, with their residuals as noise."""

    thetas: Float[Array, "models p known"]
    offsets: Float[Array, "models p"]
    residual: Float[Array, " p"]
    u: Float[Array, "N m"]
    """The longest experiment, which supplies starts and disturbances."""
    y: Float[Array, "N p"]
    lag: int = eqx.field(static=True)

    def __init__(
        self, data: Sequence[Trajectory], lag: int, rng: np.random.Generator, count: int = 16
    ) -> None:
        known, outputs = regression_rows(data, lag)
        whole = fit_arx(known, outputs, lag, affine=True)
        models = [whole, *_resampled_models(known, outputs, whole, rng, count)]
        self.thetas = jnp.array([model.theta for model in models])
        self.offsets = jnp.array([model.offset for model in models])
        errors = outputs - known @ whole.theta.T - whole.offset
        self.residual = jnp.asarray(errors.std(axis=0))
        longest = max(data, key=len)
        self.u = longest.u
        self.y = longest.y
        self.lag = lag

    def draw(self, window: int, steps: int, key: PRNGKeyArray) -> Scenario:
        """Choose one of the models, and a moment of the log with `window` samples before it."""
        model_key, moment_key, noise_key = jax.random.split(key, 3)
        which = jax.random.randint(model_key, (), 0, len(self.thetas))
        now = jax.random.randint(moment_key, (), max(self.lag, window), len(self.u))

        def before(signal: Array, rows: int) -> Array:
            return jax.lax.dynamic_slice_in_dim(signal, now - rows, rows)

        x0 = jnp.concatenate([before(self.u, self.lag).ravel(), before(self.y, self.lag).ravel()])
        step = eqx.Partial(_step, self.thetas[which], self.offsets[which])
        return Scenario(
            plant=NonlinearPlant(step, states=len(x0), inputs=self.u.shape[1]),
            x0=x0,
            past=Trajectory(before(self.u, window), before(self.y, window)),
            logged_inputs=jnp.take(self.u, now + jnp.arange(steps), axis=0, mode="clip"),
            noise=GaussianNoise(self.residual),
            noise_key=noise_key,
        )


def _resampled_models(
    known: np.ndarray, outputs: np.ndarray, whole: OneStep, rng: np.random.Generator, count: int
) -> list[OneStep]:
    """Fit models to blocks of rows drawn with replacement, to make `count` with `whole`."""
    limit = max(_radius(whole), 1.0)  # Resampling must not invent a runaway.
    blocks = np.array_split(np.arange(len(known)), _BLOCKS)
    models = []
    for _ in range(_ATTEMPTS_A_MODEL * count):
        rows = np.concatenate([blocks[i] for i in rng.integers(_BLOCKS, size=_BLOCKS)])
        model = fit_arx(known[rows], outputs[rows], whole.sizes.lag, affine=True)
        if _radius(model) <= limit:
            models.append(model)
        if len(models) == count - 1:
            break
    return models


def _radius(model: OneStep) -> float:
    A, _, _, _ = model.matrices()
    return spectral_radius(A)


def _step(theta: Array, offset: Array, x: Array, u: Array) -> tuple[Array, Array]:
    """Advance an ARX model, whose state is its past inputs and then its past outputs."""
    y = theta @ jnp.concatenate([x, u]) + offset
    m = len(u)
    p = len(y)
    lag = len(x) // (m + p)
    past_u, past_y = jnp.split(x, [lag * m])
    return jnp.concatenate([past_u[m:], u, past_y[p:], y]), y
