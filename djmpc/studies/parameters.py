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
from djmpc.predictors.arx import ARX
from djmpc.predictors.deepc import DeePC
from djmpc.predictors.interface import Predictor
from djmpc.predictors.rescaled import Rescaled
from djmpc.problem.costs import InputMoveCost, QuadraticCost
from djmpc.problem.parts import Constraint, Part
from djmpc.problem.preference import PreferredInputs
from djmpc.problem.terminal import ArtificialEquilibrium, TerminalSet
from djmpc.studies.cross_terms import Correlation, with_cross_terms
from djmpc.studies.domains import (
    Domain,
    Free,
    Positive,
    PositiveDefinite,
    is_definite,
    is_domain,
    is_float,
    is_layer,
    is_semidefinite,
    is_stack,
    starting_values,
    weight_domain,
)
from djmpc.studies.trainable import Trainable

_FACTS = (Trajectory, Plant, ARX, Constraint, TerminalSet)
"""These stay as they are, unless `where` picks them."""
_PARTS = (Controller, Predictor, Part)
"""Of these only the weights are tuned, unless `where` picks them."""
_OF_WEIGHTS = (QuadraticCost, InputMoveCost, ArtificialEquilibrium)
"""Every leaf of these but a cross term must stay positive semidefinite."""
_PROBE = 0.1
"""How far a zero is moved to see if it may be negative, as a share of its neighbours or of one."""

Known = list[tuple[Any, Part]]


class _Undecided(Free):
    """A value on the edge of the weights, of which only the loss can tell whether it is one."""

    def __init__(self, value: Any) -> None:
        super().__init__(value)

    def probe(self, sign: int) -> np.ndarray:
        """Return the value a little inside the weights, or outside."""
        value = np.asarray(self.value)
        direction = np.eye(value.shape[-1]) if value.ndim > 1 else value == 0
        return (value + sign * _PROBE * (value.max() or 1) * direction).astype(value.dtype)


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
            known = _known_weights(params)
            self.tree = eqx.tree_at(
                where, params, replace_fn=lambda tree: _wrap_chosen(tree, known)
            )
        if not self.domains:
            raise ValueError("params holds nothing to tune. Give floats, such as {'weight': 1.0}.")

    @property
    def domains(self) -> list[Domain]:
        """The tuned leaves, in the order of the tree."""
        return [node for node in jax.tree.leaves(self.tree, is_leaf=is_domain) if is_domain(node)]

    def at(self, raw: Sequence[Array]) -> Any:
        """Return the user's pytree at the unconstrained coordinates `raw`."""
        values = iter(raw)
        filled = jax.tree.map(
            lambda node: node.constrain(next(values)) if is_domain(node) else node,
            self.tree,
            is_leaf=is_domain,
        )
        return with_cross_terms(self.tree, filled)

    def with_weights_found(self, works: Callable[[list[np.ndarray]], bool]) -> "Parameters":
        """Keep each zero from turning negative if the loss `works` only on its positive side."""
        domains = self.domains
        inside = [each.probe(1) if isinstance(each, _Undecided) else each.raw() for each in domains]
        undecided = {i: each for i, each in enumerate(domains) if isinstance(each, _Undecided)}
        if not undecided or not works(inside):
            return self
        weights = [
            each
            for i, each in undecided.items()
            if not works([*inside[:i], each.probe(-1), *inside[i + 1 :]])
        ]
        if not weights:
            return self

        def decided(node: Any) -> Any:
            return weight_domain(node.value) if any(node is each for each in weights) else node

        return jax.tree.map(decided, self, is_leaf=is_domain)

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


def _map_nodes(wrap: Callable[[Any], Any], tree: Any, whole: tuple[type, ...] = ()) -> Any:
    """Apply `wrap` to the leaves of `tree`, and to its nodes of the types in `whole`.

    A value that has a domain keeps it, a network layer is always tuned as one, and the offsets of a
    `Trainable` are free.
    """

    def visit(node: Any) -> Any:
        if is_domain(node):
            return node
        if is_layer(node):
            return jax.tree.map(_wrap_network_weight, node)
        if isinstance(node, Trainable):
            return jax.tree.map(
                lambda leaf: leaf if is_domain(leaf) else Free(leaf), node, is_leaf=is_domain
            )
        return wrap(node)

    def is_leaf(node: Any) -> bool:
        return is_domain(node) or is_layer(node) or isinstance(node, (Trainable, *whole))

    return jax.tree.map(visit, tree, is_leaf=is_leaf)


def _known_weights(params: Any) -> Known:
    """Return each leaf that the library knows for a weight or an offset, with its holder."""
    kinds = (*_OF_WEIGHTS, PreferredInputs, Trainable)
    known = []
    for part in jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, kinds)):
        if isinstance(part, kinds):
            weights = part.weight if isinstance(part, PreferredInputs) else part
            known += [(leaf, part) for leaf in jax.tree.leaves(weights)]
    return known


def _wrap_chosen(tree: Any, known: Known) -> Any:
    """Wrap every number in `tree`. Those that are `known` weights stay such."""

    def wrap(leaf: Any) -> Any:
        for weight, part in known:
            if leaf is weight:
                return _as_weight_of(part, leaf)
        return _wrap_number(leaf)

    return _map_nodes(wrap, tree)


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
        if isinstance(node, DeePC):
            return _with_fixed_bounds(node)
        if isinstance(node, PreferredInputs):  # Its values are a goal, like a setpoint.
            weight = _wrap_known_weights(node.weight)
            return eqx.tree_at(lambda preference: preference.weight, node, weight)
        if isinstance(node, _OF_WEIGHTS):
            return _wrap_known_weights(node)
        return _wrap_weight(node)

    return _map_nodes(wrap, part, whole=(*_FACTS, Rescaled, DeePC, PreferredInputs, *_OF_WEIGHTS))


def _with_fixed_bounds(predictor: DeePC) -> Any:
    """Wrap the weights, but not the bounds on the slacks."""

    def wrap(node: Any) -> Any:
        is_bound = node is predictor.sigma_bound or node is predictor.future_bound
        return node if is_bound or isinstance(node, _FACTS) else _wrap_weight(node)

    return _map_nodes(wrap, predictor, whole=_FACTS)


def _wrap_known_weights(tree: Any) -> Any:
    """Wrap each leaf as a weight, unless it is all zero and so switched off."""
    return _map_nodes(lambda leaf: _as_weight_of(tree, leaf) if np.any(leaf) else leaf, tree)


def _wrap_number(leaf: Any) -> Any:
    """Give a number the narrowest domain that holds it."""
    if not (is_float(leaf) or type(leaf) is int):
        return leaf
    value = np.asarray(leaf)
    if is_definite(value):
        return PositiveDefinite(leaf)
    if is_stack(value) and all(map(is_definite, value)):
        return weight_domain(leaf)
    if np.all(value > 0):
        return Positive(leaf)
    return _Undecided(leaf) if is_semidefinite(value) else Free(leaf)


def _as_weight_of(part: Any, leaf: Any) -> Domain:
    if isinstance(part, Trainable):
        return Free(leaf)
    if not (isinstance(part, QuadraticCost) and leaf is part.cross):
        return weight_domain(leaf)
    return Correlation(starting_values(part))


def _wrap_weight(leaf: Any) -> Any:
    """Wrap only a positive weight: a zero one is switched off."""
    if not is_float(leaf):
        return leaf
    value = np.asarray(leaf)
    if is_definite(value):
        return PositiveDefinite(leaf)
    if np.all(value > 0) and value.ndim != 2:
        return Positive(leaf)
    return leaf


def _wrap_network_weight(leaf: Any) -> Any:
    return _Weights(leaf) if eqx.is_inexact_array(leaf) else leaf
