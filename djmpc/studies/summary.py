"""Running statistics over runs, for studies whose results would not fit in memory."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from djmpc.status import Status


class Summary(eqx.Module):
    """Statistics over the runs. Each but `runs` has the structure of one run's result.

    A `Status` in the result counts as 1 where it is a failure and 0 where it is solved.
    """

    runs: Any
    mean: Any
    variance: Any
    """The mean squared deviation, as from `numpy.var`."""
    minimum: Any
    maximum: Any
    count: Any
    """The number of runs in which an entry is true or not zero, such as a violation."""


def summarise(results: Any, valid: Bool[Array, " runs"]) -> Summary:
    """Reduce the first axis of `results` over the runs that are `valid`."""
    values = jax.tree.map(_as_number, results, is_leaf=_is_status)

    def over_runs(reduction: Callable[..., Array], **options: Any) -> Any:
        def reduce(leaf: Array) -> Array:
            mask = jnp.expand_dims(valid, range(1, leaf.ndim))
            return reduction(leaf, axis=0, where=mask, **options)

        return jax.tree.map(reduce, values)

    return Summary(
        runs=valid.sum(),
        mean=over_runs(jnp.mean),
        variance=over_runs(jnp.var),
        minimum=over_runs(jnp.min, initial=jnp.inf),
        maximum=over_runs(jnp.max, initial=-jnp.inf),
        count=over_runs(_count_nonzero),
    )


def merge(a: Summary, b: Summary) -> Summary:
    """Combine the summaries of two sets of runs (Chan, Golub and LeVeque), in NumPy's float64."""
    share = np.float64(b.runs) / (a.runs + b.runs)

    def mean(mean_a: Any, mean_b: Any) -> Any:
        return (1 - share) * mean_a + share * mean_b

    def variance(mean_a: Any, mean_b: Any, variance_a: Any, variance_b: Any) -> Any:
        within = (1 - share) * variance_a + share * variance_b
        between = share * (1 - share) * (mean_b - mean_a) ** 2
        return within + between

    with np.errstate(invalid="ignore", over="ignore"):  # A diverged run shows as inf or NaN.
        return Summary(
            runs=a.runs + b.runs,
            mean=jax.tree.map(mean, a.mean, b.mean),
            variance=jax.tree.map(variance, a.mean, b.mean, a.variance, b.variance),
            minimum=jax.tree.map(np.minimum, a.minimum, b.minimum),
            maximum=jax.tree.map(np.maximum, a.maximum, b.maximum),
            count=jax.tree.map(np.add, a.count, b.count),
        )


def _is_status(node: Any) -> bool:
    return isinstance(node, Status)


def _as_number(node: Any) -> Array:
    value = node != Status.solved if _is_status(node) else node
    return jnp.asarray(value).astype(float)


def _count_nonzero(values: Array, **options: Any) -> Array:
    return jnp.sum(values != 0, **options)
