"""Turn `vmap` into a loop on a CPU, where batched LAPACK calls can deadlock.

On a CPU, JAX 0.10 spreads a batched LAPACK call over its thread pool and blocks until it ends.
As many such calls at once as there are cores wait for each other for ever, and one `vmap` of a
controller is enough for that on two cores.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.custom_batching import custom_vmap


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` of `function` a loop on a CPU. The result has no reverse-mode derivative."""
    wrapped = custom_vmap(function)
    wrapped.def_vmap(lambda _, batched, *args: loop_over_batch(wrapped, function, batched, args))
    return wrapped


def loop_over_batch(
    wrapped: Callable[..., Any], plain: Callable[..., Any], batched: Any, args: Any
) -> tuple[Any, Any]:
    """A rule for `custom_vmap`: a loop of `wrapped` on a CPU, and elsewhere `vmap` of `plain`."""
    varying, shared = eqx.partition(tuple(args), tuple(batched))
    result = lax.platform_dependent(
        cpu=lambda: lax.map(lambda member: wrapped(*eqx.combine(member, shared)), varying),
        default=lambda: jax.vmap(lambda member: plain(*eqx.combine(member, shared)))(varying),
    )
    return result, jax.tree.map(lambda _: True, result)
