"""Which leaves of a pytree are tuned, and in which domain."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from djmpc.data.trajectory import Trajectory
from djmpc.plants.interface import Plant
from djmpc.problem.parts import Constraint
from djmpc.studies.domains import Domain, Free, Positive, PositiveDefinite, is_definite


class _Weights(Free):
    """The weights of a network layer, which need far smaller steps than other parameters."""

    step: ClassVar[float] = 0.01


class Parameters(eqx.Module):
    """A pytree in which each tuned leaf has been replaced by its `Domain`."""

    tree: Any

    def __init__(self, params: Any, where: Callable[[Any], Any] | None) -> None:
        if where is not None:
            self.tree = eqx.tree_at(where, params, replace_fn=lambda node: _wrap(node, chosen=True))
        else:
            self.tree = _wrap(params, chosen=False)
        if not self.domains:
            raise ValueError("params holds nothing to tune. Give floats, such as {'weight': 1.0}.")

    @property
    def domains(self) -> list[Domain]:
        """The tuned leaves, in the order of the tree."""
        return [node for node in jax.tree.leaves(self.tree, is_leaf=_is_domain) if _is_domain(node)]

    def at(self, raw: Sequence[Array]) -> Any:
        """Return the user's pytree at the unconstrained coordinates `raw`."""
        values = iter(raw)
        return jax.tree.map(
            lambda node: node.constrain(next(values)) if _is_domain(node) else node,
            self.tree,
            is_leaf=_is_domain,
        )

    def starts(self, count: int, rng: np.random.Generator) -> list[list[np.ndarray]]:
        """Return the given start, then distinct others that cover each domain's range evenly."""
        offsets = np.linspace(-1, 1, count - 1) if count > 2 else np.ones(count - 1)
        columns = [(domain, rng.permutation(offsets).tolist()) for domain in self.domains]
        found = [[domain.raw() for domain in self.domains]]
        for i in range(count - 1):
            start = [
                np.asarray(domain.scatter(column[i]), domain.value.dtype)
                for domain, column in columns
            ]
            if not all(map(np.array_equal, start, found[0])):
                found.append(start)
        return found


def _is_domain(node: Any) -> bool:
    return isinstance(node, Domain)


def _is_layer(node: Any) -> bool:
    return type(node).__module__.startswith("equinox.nn")


def _wrap(tree: Any, *, chosen: bool) -> Any:
    """Wrap the numbers in `tree`. Data, plants and constraints are facts, unless `chosen`."""
    facts = () if chosen else (Trajectory, Plant, Constraint)

    def wrap(node: Any) -> Any:
        if _is_layer(node):
            return jax.tree.map(lambda x: _Weights(x) if eqx.is_inexact_array(x) else x, node)
        if not (eqx.is_inexact_array(node) or isinstance(node, float) or type(node) is int):
            return node
        value = np.asarray(node)
        if is_definite(value):
            return PositiveDefinite(node)
        return Positive(node) if np.all(value > 0) else Free(node)

    return jax.tree.map(
        wrap, tree, is_leaf=lambda x: isinstance(x, (Domain, *facts)) or _is_layer(x)
    )
