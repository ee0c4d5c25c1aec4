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

_FACTS = (Trajectory, Plant, Constraint, TerminalSet)
"""These stay as they are, unless `where` picks them."""
_PARTS = (Controller, Predictor, Part)
"""Of these only the weights are tuned, unless `where` picks them."""


class _Weights(Free):
    """The weights of a network layer, which need far smaller steps than other parameters."""

    step: ClassVar[float] = 0.01


class Parameters(eqx.Module):
    """A pytree in which each tuned leaf has been replaced by its `Domain`."""

    tree: Any

    def __init__(self, params: Any, where: Callable[[Any], Any] | None) -> None:
        if where is None:
            self.tree = _wrap_by_default(params)
        else:
            self.tree = eqx.tree_at(where, params, replace_fn=_wrap_chosen)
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
        domains = self.domains
        shuffled = [rng.permutation(offsets).tolist() for _ in domains]
        given = [domain.raw() for domain in domains]
        found = [given]
        for i in range(count - 1):
            start = [
                np.asarray(domain.scatter(own_offsets[i]), domain.value.dtype)
                for domain, own_offsets in zip(domains, shuffled, strict=True)
            ]
            if not all(map(np.array_equal, start, given)):
                found.append(start)
        return found


def _is_domain(node: Any) -> bool:
    return isinstance(node, Domain)


def _is_layer(node: Any) -> bool:
    return type(node).__module__.startswith("equinox.nn")


def _is_float(node: Any) -> bool:
    return eqx.is_inexact_array(node) or isinstance(node, float)


def _map_nodes(wrap: Callable[[Any], Any], tree: Any, whole: tuple[type, ...] = ()) -> Any:
    """Apply `wrap` to the leaves of `tree`, and to its nodes of the types in `whole`.

    A value that has a domain keeps it, and a network layer is always tuned as one.
    """

    def visit(node: Any) -> Any:
        if _is_domain(node):
            return node
        if _is_layer(node):
            return jax.tree.map(_wrap_network_weight, node)
        return wrap(node)

    def is_leaf(node: Any) -> bool:
        return _is_domain(node) or _is_layer(node) or isinstance(node, whole)

    return jax.tree.map(visit, tree, is_leaf=is_leaf)


def _wrap_chosen(tree: Any) -> Any:
    """Wrap every number in `tree`."""
    return _map_nodes(_wrap_number, tree)


def _wrap_by_default(tree: Any) -> Any:
    """Wrap the numbers in `tree`, but none of a fact and only the weights of a part."""

    def wrap(node: Any) -> Any:
        if isinstance(node, _FACTS):
            return node
        if isinstance(node, _PARTS):
            return _wrap_part(node)
        return _wrap_number(node)

    return _map_nodes(wrap, tree, whole=_FACTS + _PARTS)


def _wrap_part(part: Any) -> Any:
    """Wrap the weights of a controller or of one of its parts. Scales are no weights."""

    def wrap(node: Any) -> Any:
        if isinstance(node, _FACTS):
            return node
        if isinstance(node, Rescaled):
            predictor = _wrap_by_default(node.predictor)
            return eqx.tree_at(lambda rescaled: rescaled.predictor, node, predictor)
        return _wrap_weight(node)

    return _map_nodes(wrap, part, whole=(*_FACTS, Rescaled))


def _wrap_number(leaf: Any) -> Any:
    """Give a number the narrowest domain that holds it."""
    if not (_is_float(leaf) or type(leaf) is int):
        return leaf
    value = np.asarray(leaf)
    if is_definite(value):
        return PositiveDefinite(leaf)
    if np.all(value > 0):
        return Positive(leaf)
    return Free(leaf)


def _wrap_weight(leaf: Any) -> Any:
    """Wrap only a positive weight: a zero one is switched off."""
    if not _is_float(leaf):
        return leaf
    value = np.asarray(leaf)
    if is_definite(value):
        return PositiveDefinite(leaf)
    if np.all(value > 0) and value.ndim != 2:
        return Positive(leaf)
    return leaf


def _wrap_network_weight(leaf: Any) -> Any:
    return _Weights(leaf) if eqx.is_inexact_array(leaf) else leaf
