"""Conversion and checking of users' values, whether they are concrete or traced."""

import functools
import numbers
import operator
import os
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

Values: TypeAlias = ArrayLike | Sequence[Any]
"""A number, an array, or nested lists of them."""

T = TypeVar("T")
P = ParamSpec("P")


def is_concrete(tree: Any) -> bool:
    """Whether every value in `tree` is known now, rather than traced."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def require_concrete(tree: Any, name: str) -> None:
    """Refuse traced values."""
    if not is_concrete(tree):
        raise ValueError(
            f"{name} works offline, on concrete values. Call it outside jit, vmap and grad; what "
            "it returns works inside them."
        )


def as_floats(value: Values, name: str) -> Array:
    """Convert to a floating-point array. A concrete value stays concrete under `jit`.

    Masked entries and None become NaN.
    """
    try:
        array = with_gaps(value) if is_concrete(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(float)
    if isinstance(array, np.ndarray):
        with jax.ensure_compile_time_eval():
            return jax.device_put(array)
    return array


def with_gaps(value: Any) -> np.ndarray:
    """Convert to a NumPy array, with NaN for None and for masked entries."""
    if value is None:
        return np.array(np.nan)
    if isinstance(value, np.ma.MaskedArray):
        real = value if value.dtype.kind in "fc" else value.astype(float)
        return np.ma.filled(real, np.nan)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        return np.asarray([with_gaps(item) for item in value])
    array = np.asarray(value)
    if array.dtype == object and all(map(_is_number_or_gap, array.flat)):
        return array.astype(float)
    if array.dtype.kind == "V" and jnp.issubdtype(array.dtype, jnp.floating):  # Such as bfloat16.
        return array.astype(float)
    return array


def _is_number_or_gap(item: Any) -> bool:
    return item is None or isinstance(item, numbers.Real | Decimal)


def as_finite(value: Values, name: str) -> Array:
    """Like `as_floats`, and reject a concrete NaN or inf."""
    array = as_floats(value, name)
    if is_concrete(array) and not np.isfinite(np.asarray(array)).all():
        raise ValueError(
            f"{name} holds NaN or inf, or has a gap. Every entry must be a finite number."
        )
    return array


def as_positive(value: Values, name: str, *, or_zero: bool = False) -> Array:
    """Convert a scalar that must be positive, and check it if it is concrete."""
    array = as_finite(value, name)
    if array.ndim != 0:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return as_positive_each(array, name, or_zero=or_zero)


def as_positive_each(value: Values, name: str, *, or_zero: bool = False) -> Array:
    """Like `as_positive`, for a setting with a unit: a scalar, or one value a channel."""
    array = as_finite(value, name)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}. Give one number, or one a channel.")
    if is_concrete(array):
        least = np.asarray(array).min()
        if least < 0 or (least == 0 and not or_zero):
            kind = "zero or positive" if or_zero else "positive"
            raise ValueError(f"{name} must be {kind}, but is {least:g}.")
    return array


def check_sign(array: Array, name: str) -> Array:
    """Return sizes or thresholds, after checking that no concrete one is negative."""
    if is_concrete(array) and np.any(np.asarray(array) < 0):
        raise ValueError(f"{name} is negative: {array}. Give its size.")
    return array


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Convert a size. Sizes fix array shapes, so they cannot be traced."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a plain whole number, but is {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {count}.")
    return count


def as_key(key: Any) -> PRNGKeyArray:
    """Accept one key of either of JAX's kinds."""
    if eqx.is_array(key) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if is_typed and key.ndim == 0:
        return key
    raise ValueError(f"key must be one JAX key, such as jax.random.key(0), but is {key!r:.60}.")


def as_probability(value: Any, name: str) -> float:
    """Convert a risk or a confidence."""
    if np.ndim(value) != 0 or not 0 < float(as_floats(value, name)) < 1:
        raise ValueError(f"{name} = {value} must be a number strictly between 0 and 1.")
    return float(as_floats(value, name))


def as_levels(value: Values, channels: int, name: str) -> np.ndarray:
    """Convert a concrete, positive size: a scalar, or one a channel."""
    levels = np.asarray(per_channel(as_finite(value, name), channels, name), float)
    if np.any(levels <= 0):
        raise ValueError(f"{name} must be positive, but is {levels}.")
    return levels


def per_channel(array: Array, channels: int, name: str) -> Array:
    """Broadcast a scalar, or pass on a vector with one entry a channel."""
    if array.shape not in ((), (channels,)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, or {channels} (one a channel)."
        )
    return jnp.broadcast_to(array, (channels,))


def per_step(array: Array, steps: int, channels: int, name: str) -> Array:
    """Broadcast a scalar, a value a channel, or a value a step to `(steps, channels)`."""
    if array.shape == (steps,) and channels == 1:
        return array[:, None]
    if array.shape not in ((), (channels,), (steps, 1), (steps, channels)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, one a channel {(channels,)}, "
            f"or one a step {(steps, channels)}."
        )
    return jnp.broadcast_to(array, (steps, channels))


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Whether no leaf holds NaN or inf."""
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]
    return functools.reduce(operator.and_, checks, jnp.array(True))


def finite_part(values: Array) -> Array:
    """Replace NaN and inf by zero."""
    return jnp.where(jnp.isfinite(values), values, 0)


def select(condition: Bool[ArrayLike, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nonzero(scale: Array) -> Array:
    """Replace zeros by one, for use as a divisor."""
    return jnp.where(scale > 0, scale, 1)


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with full-precision matrix products; GPUs shorten float32 ones by default."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapper


@custom_vmap
def any_in_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `condition` holds for any member of a `vmap`, so that a `cond` can skip work."""
    return condition


any_in_batch.def_vmap(lambda size, batched, condition: (any_in_batch(jnp.any(condition)), False))
