"""A controller as a layer in a training loop of the user's own."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array

from djmpc.arrays import is_concrete
from djmpc.compilation import Jittable, separate
from djmpc.controllers.interface import Controller
from djmpc.problem.formulation import expect
from djmpc.studies.choice import name_of, with_domains
from djmpc.studies.cross_terms import with_cross_terms
from djmpc.studies.domains import is_domain
from djmpc.studies.fingerprint import fingerprint_of_arrays
from djmpc.studies.leeway import Leeway
from djmpc.studies.moving_bounds import has_side, with_moved_bounds

C = TypeVar("C", bound=Controller)

_FACTOR_IN_FLOAT32 = 30.0
_FACTOR_IN_FLOAT64 = 1e3
"""How far a weight may move either way. With more, solves fail where several move apart."""


class Trainable(Jittable, Generic[C]):
    """Chosen values of a controller, as a module that any optimiser may change at will.

    Its only leaves are `offsets`, which start at zero, so weight decay pulls towards the given
    controller. A positive weight is  start · exp(r tanh(offset / r)),  where exp(r) is 30 in
    float32 and 1,000 in float64. Matrices stay semidefinite, and bounds stay in order.

    Parameters
    ----------
    controller
        The start. Its other values are constants of every program that uses it.
    where
        Picks arrays or whole parts, as for `equinox.tree_at`.

    Examples
    --------
    >>> model = djmpc.StateSpace(djmpc.plants.four_tank(), lag=2, horizon=5)
    >>> mpc = djmpc.MPC(model, djmpc.QuadraticCost(3.0, 0.1))
    >>> layer = djmpc.Trainable(mpc, where=lambda c: c.cost.R)
    >>> lowered = jax.tree.map(lambda offset: offset - 1e6, layer)
    >>> bool(0 < lowered.controller.cost.R < 0.1)
    True
    """

    offsets: dict[str, Array]
    """How far each chosen value is from its start, unconstrained, under a name such as `cost.Q`."""
    _start: "_Start" = eqx.field(static=True, repr=False)

    def __init__(self, controller: C, *, where: Callable[[C], Any]) -> None:
        expect(controller, Controller, "controller", "MPC(...)")
        if not is_concrete(controller):
            raise ValueError(
                "Trainable keeps the controller's values as constants, but these are traced. Build "
                "the controller outside jit, vmap and grad, and close over it."
            )
        with jax.ensure_compile_time_eval():
            self._start = _Start(with_domains(controller, where))
            self.offsets = {
                name: leeway.no_offset() for name, leeway in self._start.leeways.items()
            }

    @property
    def controller(self) -> C:
        """The valid controller that the offsets stand for. One that is NaN counts as zero."""
        return self._start.moved_by(self.offsets)


class _Start:
    """A controller with domains, hidden from optimisers. JAX compares two by their contents."""

    def __init__(self, tree: Any) -> None:
        skeleton, arrays = separate(tree)
        in_float32 = any(array.dtype == np.float32 for array in arrays)
        factor = _FACTOR_IN_FLOAT32 if in_float32 else _FACTOR_IN_FLOAT64
        self._tree = tree
        self._skeleton = skeleton
        self._fingerprint = fingerprint_of_arrays(arrays)
        self.leeways = {
            name_of(path): Leeway(node, factor)
            for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_domain)
            if is_domain(node)
        }

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Start):
            return False
        return self._fingerprint == other._fingerprint and self._skeleton == other._skeleton

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Start, (self._tree,)  # A copied skeleton would not equal its original.

    def __repr__(self) -> str:
        return f"<{type(self._tree).__name__} with values {self._fingerprint.values[:8]}>"

    def moved_by(self, offsets: dict[str, Array]) -> Any:
        def fill(path: KeyPath, node: Any) -> Any:
            name = name_of(path)
            return self.leeways[name].value(offsets[name]) if is_domain(node) else node

        def order(start: Any, node: Any) -> Any:
            return with_moved_bounds(start, node) if has_side(start) else node

        filled = jax.tree.map_with_path(fill, self._tree, is_leaf=is_domain)
        ordered = jax.tree.map(
            order, self._tree, filled, is_leaf=lambda node: is_domain(node) or has_side(node)
        )
        return with_cross_terms(self._tree, ordered)
