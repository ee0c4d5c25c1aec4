"""Which leaves of a pytree are tuned, and in which domain."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from djmpc.controllers.interface import Controller
from djmpc.data.trajectory import Trajectory
from djmpc.plants.interface import Plant
from djmpc.predictors.interface import Predictor
from djmpc.predictors.rescaled import Rescaled
from djmpc.problem.parts import Constraint, Part
from djmpc.problem.terminal import TerminalSet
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


def _wrap(tree: Any, *, chosen: bool, weights_only: bool = False) -> Any:
    """Wrap the numbers in `tree`.

    Unless they were `chosen`, data, plants, constraints and sets stay as they are, and of a
    controller's parts only the positive weights are tuned: a zero one is switched off.
    """
    facts = () if chosen else (Trajectory, Plant, Constraint, TerminalSet)
    parts = () if chosen or weights_only else (Controller, Predictor, Part)
    scaled = () if chosen else (Rescaled,)

    def wrap(node: Any) -> Any:
        if isinstance(node, (Domain, *facts)):
            return node
        if isinstance(node, Rescaled) and scaled:
            return eqx.tree_at(lambda r: r.predictor, node, _wrap(node.predictor, chosen=False))
        if isinstance(node, parts):
            return _wrap(node, chosen=False, weights_only=True)
        if _is_layer(node):
            return jax.tree.map(lambda x: _Weights(x) if eqx.is_inexact_array(x) else x, node)
        whole = type(node) is int and not weights_only
        if not (eqx.is_inexact_array(node) or isinstance(node, float) or whole):
            return node
        value = np.asarray(node)
        if is_definite(value):
            return PositiveDefinite(node)
        if np.all(value > 0) and not (weights_only and value.ndim == 2):
            return Positive(node)
        return node if weights_only else Free(node)

    kinds = (Domain, *facts, *parts, *scaled)
    return jax.tree.map(wrap, tree, is_leaf=lambda x: isinstance(x, kinds) or _is_layer(x))
