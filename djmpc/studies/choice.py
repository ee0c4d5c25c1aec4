"""Which values of a controller a `Trainable` moves, and in which domain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath

from djmpc.controllers.interface import Controller
from djmpc.controllers.safety import SafetyFilter
from djmpc.data.trajectory import Trajectory
from djmpc.plants.interface import Plant
from djmpc.predictors.arx import ARX
from djmpc.predictors.offset_free import OffsetFree
from djmpc.predictors.rescaled import Rescaled
from djmpc.problem.constraints import FirstStepSet, Polytope
from djmpc.problem.costs import InputMoveCost, QuadraticCost
from djmpc.problem.economic import EconomicCost
from djmpc.problem.preference import PreferredInputs
from djmpc.problem.terminal import ArtificialEquilibrium, TerminalSet
from djmpc.problem.weights import allowance
from djmpc.studies.cross_terms import Correlation, coupling
from djmpc.studies.domains import (
    Domain,
    Free,
    Semidefinite,
    Share,
    is_definite,
    is_domain,
    is_float,
    is_layer,
    is_semidefinite,
    starting_values,
    weight_domain,
)
from djmpc.studies.moving_bounds import Side

_EXAMPLE = "such as where=lambda c: (c.cost.Q, c.cost.R)"
_COUPLING = 0.95
"""A cross term that used all that Q and R allow would make the cost singular."""
_SIGNED = {
    ARX: ("coefficients", "centre"),
    EconomicCost: ("u", "y", "constant"),
    FirstStepSet: ("F",),
    Polytope: ("u", "y"),
    PreferredInputs: ("values",),
    Rescaled: ("centre",),
    TerminalSet: ("F",),
}
"""Fields that may change sign, whatever sign they start with."""
_WITH_WEIGHTS = (
    ArtificialEquilibrium,
    InputMoveCost,
    PreferredInputs,
    QuadraticCost,
    SafetyFilter,
    TerminalSet,
)
"""Their other matrices are weights even if they are not symmetric."""


def with_domains(controller: Controller, where: Callable[[Any], Any]) -> Any:
    """Return the controller with a `Domain` in the place of each chosen value."""
    chosen = _chosen_paths(controller, where)

    def wrap(path: KeyPath, leaf: Any) -> Any:
        return _domain(controller, path, leaf) if path in chosen and is_float(leaf) else leaf

    tree = jax.tree.map_with_path(wrap, controller, is_leaf=is_domain)
    if not any(map(is_domain, jax.tree.leaves(tree, is_leaf=is_domain))):
        raise ValueError(
            f"where chose no floating-point value of this {type(controller).__name__}. Choose "
            f"values that it holds, {_EXAMPLE}."
        )
    _check_cross_terms(tree)
    return tree


def name_of(path: KeyPath) -> str:
    """Return a name such as `cost.Q` or `constraints.0.upper`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


@dataclass(frozen=True)
class _Value:
    """What `where` sees in the place of a leaf."""

    path: KeyPath


def _chosen_paths(controller: Controller, where: Callable[[Any], Any]) -> set[KeyPath]:
    remedy = f"where must return whole arrays or parts of the controller, {_EXAMPLE}"
    marked = jax.tree.map_with_path(lambda path, _: _Value(path), controller, is_leaf=is_domain)
    try:
        chosen = where(marked)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{remedy}, but it failed: {error}") from error
    leaves = jax.tree.leaves(chosen)
    strangers = [leaf for leaf in leaves if not isinstance(leaf, _Value)]
    if strangers:
        raise ValueError(f"{remedy}, but it returned {strangers[0]!r:.60}, which is neither.")
    if any(node is None for node in (chosen if isinstance(chosen, tuple | list) else [chosen])):
        raise ValueError("where chose a value that is None. Give the controller a start for it.")
    return {leaf.path for leaf in leaves}


def _domain(controller: Controller, path: KeyPath, leaf: Any) -> Domain:
    holders = _holders(controller, path)
    part = holders[-1]
    field = name_of(path[-1:])
    if isinstance(part, Trajectory):
        raise ValueError(
            f"where chose {name_of(path)}, which is a log, and a Trainable keeps its log. Choose "
            "the weights themselves, such as c.predictor.lambda_alpha."
        )
    if field in ("lower", "upper") and hasattr(part, "lower") and hasattr(part, "upper"):
        return Side(leaf)
    if isinstance(part, QuadraticCost) and field == "cross":
        cost = starting_values(part)
        return Correlation(cost, limit=float(np.clip(coupling(cost), _COUPLING, 1)))
    if isinstance(part, OffsetFree) and field == "rate":
        return Share(leaf)
    is_signed = any(isinstance(part, kind) and field in _SIGNED[kind] for kind in _SIGNED)
    in_a_model = any(isinstance(holder, Plant) or is_layer(holder) for holder in holders)
    if is_signed or in_a_model:
        return Free(leaf)
    if isinstance(part, _WITH_WEIGHTS) or is_semidefinite(np.asarray(leaf)):
        return Semidefinite(leaf) if _is_singular(np.asarray(leaf)) else weight_domain(leaf)
    return Free(leaf)


def _is_singular(weight: np.ndarray) -> bool:
    """Whether it is a matrix that only rounding could make definite."""
    if weight.ndim != 2:
        return False
    return not is_definite(weight - allowance(weight.dtype) * np.diag(np.diag(weight)))


def _holders(controller: Controller, path: KeyPath) -> list[Any]:
    """Return the nodes on the way to a leaf, from the controller to the one that holds it."""
    nodes: list[Any] = [controller]
    for key in path[:-1]:
        parent = nodes[-1]
        children, _ = jax.tree.flatten_with_path(parent, lambda node, top=parent: node is not top)
        nodes.append(dict(children)[key,])
    return nodes


def _check_cross_terms(tree: Any) -> None:
    for cost in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, QuadraticCost)):
        if not isinstance(cost, QuadraticCost) or is_domain(cost.cross) or not np.any(cost.cross):
            continue
        if any(map(is_domain, (cost.Q, cost.R, cost.Q_final))):
            raise ValueError(
                "where chose weights of a cost without its cross term, which smaller weights "
                "would not allow. Choose the cross term too, or the whole cost."
            )
