"""Which values of a controller a `Trainable` moves, and in which domain."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import KeyPath

from djmpc.controllers.interface import Controller
from djmpc.data.trajectory import Trajectory
from djmpc.plants.interface import Plant
from djmpc.predictors.arx import ARX
from djmpc.predictors.offset_free import OffsetFree
from djmpc.predictors.rescaled import Rescaled
from djmpc.problem.constraints import FirstStepSet, Polytope
from djmpc.problem.costs import QuadraticCost
from djmpc.problem.economic import EconomicCost
from djmpc.problem.preference import PreferredInputs
from djmpc.problem.terminal import TerminalSet
from djmpc.studies.cross_terms import Correlation
from djmpc.studies.domains import (
    Domain,
    Free,
    Share,
    is_domain,
    is_float,
    is_layer,
    is_semidefinite,
    starting_values,
    weight_domain,
)
from djmpc.studies.moving_bounds import Side

_EXAMPLE = "such as where=lambda c: (c.cost.Q, c.cost.R)"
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


def with_domains(controller: Controller, where: Callable[[Any], Any]) -> Any:
    """Return the controller with a `Domain` in the place of each chosen value."""
    marks = _marks(controller, where)

    def wrap(path: KeyPath, leaf: Any, chosen: bool) -> Any:
        return _domain(controller, path, leaf) if chosen and is_float(leaf) else leaf

    tree = jax.tree.map_with_path(wrap, controller, marks, is_leaf=is_domain)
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


def _marks(controller: Controller, where: Callable[[Any], Any]) -> Any:
    """Return the controller with True for each chosen leaf, and False for the others."""
    if not callable(where):
        raise ValueError(f"where must be a function of the controller, {_EXAMPLE}.")
    unmarked = jax.tree.map(lambda _: False, controller, is_leaf=is_domain)
    try:
        return eqx.tree_at(
            where, unmarked, replace_fn=lambda node: jax.tree.map(lambda _: True, node)
        )
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"where must return arrays or parts of the controller as they are, {_EXAMPLE}. Sizes, "
            "entries of an array and values that are None cannot be chosen. It failed with: "
            f"{error}"
        ) from error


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
        return Correlation(starting_values(part))
    if isinstance(part, OffsetFree) and field == "rate":
        return Share(leaf)
    is_signed = any(isinstance(part, kind) and field in _SIGNED[kind] for kind in _SIGNED)
    in_a_model = any(isinstance(holder, Plant) or is_layer(holder) for holder in holders)
    if is_signed or in_a_model or not is_semidefinite(np.asarray(leaf)):
        return Free(leaf)
    return weight_domain(leaf)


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
