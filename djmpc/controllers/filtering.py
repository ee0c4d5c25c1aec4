"""How a sample enters the window: screened, with predictions in its gaps."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import any_in_batch, finite_part, precise
from djmpc.controllers.sensors import NEVER_READ, Gaps, Sensors, largest_reading, next_gaps
from djmpc.data.trajectory import Trajectory, default_names
from djmpc.predictors.interface import Sizes

Window = tuple[Float[Array, "lag m"], Float[Array, "lag p"]]
Sample = tuple[Float[Array, " m"], Float[Array, " p"]]
Predict = Callable[[Window, Float[Array, " m"]], Float[Array, " p"]]
"""From the window and the present input to the present output."""


class Filter(eqx.Module):
    """The linear filter that takes each sample. Its state is the window."""

    gain: Float[Array, "p known"]
    """From (1, past inputs, past outputs, present input) to the present output."""
    averaging: Float[Array, ""] | None = None
    """If the window's oldest row is a running average, the weight of each sample in it."""

    @staticmethod
    def of(gain: Array, sizes: Sizes, averaging: Array | None = None) -> "Filter":
        """Take the first step of a prediction's gain, with later inputs held at the present one."""
        first = gain[: sizes.outputs]
        future = sizes.future_inputs
        on_present = first[:, future].reshape(sizes.outputs, sizes.horizon, -1).sum(axis=1)
        one_step = jnp.hstack([first[:, : future.start], first[:, future.stop :], on_present])
        return Filter(one_step, None if averaging is None else averaging.astype(gain.dtype))

    @precise
    def predict(self, window: Window, u: Float[Array, " m"]) -> Float[Array, " p"]:
        """Return the output that is expected with the input `u`."""
        known = [jnp.ones(1, u.dtype), window[0].ravel(), window[1].ravel(), u]
        return self.gain @ jnp.concatenate(known)


def blank_window(sizes: Sizes) -> Window:
    """Return a window of zeros, for a state whose window is about to be replaced."""
    return jnp.zeros((sizes.lag, sizes.inputs)), jnp.zeros((sizes.lag, sizes.outputs))


def blank_past(sizes: Sizes) -> Trajectory:
    """Return that window for `init`. With names, many channels do not look like a transpose."""
    return Trajectory(*blank_window(sizes), input_names=default_names("u", sizes.inputs))


def taken_in(
    window: Window,
    gaps: Gaps,
    sample: Sample,
    sensors: Sensors,
    predict: Predict,
    averaging: Array | None = None,
) -> tuple[Window, Gaps]:
    """Return the window and the gaps after a sample of which any entry may be bad.

    A bad input is taken to be the last one, and a bad output to be its prediction.
    """
    reading = jnp.concatenate([part.astype(window[0].dtype).ravel() for part in sample])
    in_doubt = ~jnp.all(sensors.accepts(reading) & (gaps == 0))
    window, gaps, mended = lax.cond(
        any_in_batch(in_doubt),
        # Reverse mode would otherwise store this branch's values at every sample.
        jax.checkpoint(
            lambda: _screened(window, gaps, reading, sensors, predict), prevent_cse=False
        ),
        lambda: (window, gaps, reading),
    )
    u, y = jnp.split(mended, [window[0].shape[1]])
    return moved(window, (u, y), averaging), gaps


def moved(window: Window, sample: Sample, averaging: Array | None = None) -> Window:
    """Return the window after one more sample, which is taken as it is."""
    return _moved(window[0], sample[0], averaging), _moved(window[1], sample[1], averaging)


def _moved(past: Array, new: Array, averaging: Array | None) -> Array:
    rows = jnp.vstack([past[1:], new.astype(past.dtype).reshape(1, -1)])
    if averaging is None:
        return rows
    return jnp.vstack([past[:1] + averaging * (rows[:1] - past[:1]), rows[1:]])


def _screened(
    window: Window, gaps: Gaps, reading: Array, sensors: Sensors, predict: Predict
) -> tuple[Window, Gaps, Array]:
    m = window[0].shape[1]
    past = jnp.hstack(window)
    last = past[-1]
    unread = gaps == NEVER_READ

    def believed(expected: Array) -> Array:
        known = sensors.accepts(reading, lax.stop_gradient([last, expected]))
        return jnp.where(unread, sensors.is_possible(reading), known)

    u = jnp.where(believed(last), reading, last)[:m]
    predicted = predict(window, u)
    usable = jnp.abs(predicted) <= largest_reading(past.dtype)
    expected = jnp.concatenate([last[:m], jnp.where(usable, finite_part(predicted), last[m:])])
    good = believed(expected)
    mended = jnp.where(good, reading, expected)
    # A channel's first reading says more about its past than the stand-in did.
    past = jnp.where((unread & good)[None], mended[None], past)
    return (past[:, :m], past[:, m:]), next_gaps(gaps, good), mended
