"""Running statistics over runs, for studies whose results would not fit in memory."""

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

    def is_status(node: Any) -> bool:
        return isinstance(node, Status)

    def as_number(node: Any) -> Array:
        return jnp.asarray(node != Status.solved if is_status(node) else node).astype(float)

    values = jax.tree.map(as_number, results, is_leaf=is_status)

    def over_runs(reduction: Any, **options: Any) -> Any:
        def reduce(x: Array) -> Array:
            return reduction(x, axis=0, where=valid.reshape(-1, *[1] * (x.ndim - 1)), **options)

        return jax.tree.map(reduce, values)

    return Summary(
        valid.sum(),
        over_runs(jnp.mean),
        over_runs(jnp.var),
        over_runs(jnp.min, initial=jnp.inf),
        over_runs(jnp.max, initial=-jnp.inf),
        over_runs(lambda x, **options: jnp.sum(x != 0, **options)),
    )


def merge(a: Summary, b: Summary) -> Summary:
    """Combine the summaries of two sets of runs (Chan, Golub and LeVeque), in NumPy's float64."""
    share = np.float64(b.runs) / (a.runs + b.runs)

    def variance(mean_a: Any, mean_b: Any, of_a: Any, of_b: Any) -> Any:
        return (1 - share) * of_a + share * of_b + share * (1 - share) * (mean_b - mean_a) ** 2

    with np.errstate(invalid="ignore", over="ignore"):  # A diverged run shows as inf or NaN.
        return Summary(
            a.runs + b.runs,
            jax.tree.map(lambda x, y: (1 - share) * x + share * y, a.mean, b.mean),
            jax.tree.map(variance, a.mean, b.mean, a.variance, b.variance),
            jax.tree.map(np.minimum, a.minimum, b.minimum),
            jax.tree.map(np.maximum, a.maximum, b.maximum),
            jax.tree.map(np.add, a.count, b.count),
        )
