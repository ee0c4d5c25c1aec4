"""The linear law of a controller: what its record does while no inequality is active."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import any_in_batch, finite_part, nonzero
from djmpc.controllers.filtering import moved
from djmpc.controllers.mpc import MPC, condensed
from djmpc.controllers.record import Record, factorise
from djmpc.problem.condensing import Condensed, Layout
from djmpc.solvers.active_set import ActiveSet
from djmpc.solvers.interface import ParametricQP
from djmpc.solvers.linalg import cholesky, diagonal, pinv, row_norms
from djmpc.solvers.reduction import Consistency, Reduced
from djmpc.solvers.tolerances import tolerances
from djmpc.solvers.working_set import WorkingSet
from djmpc.status import Status, first_failure, require

_RIDGE = {8: 1e-10, 4: 3e-4}
"""By bytes of precision, the least relative weight that `ActiveSet` takes for a curvature."""


class Conditions(NamedTuple):
    """What a sample must meet to be solved at all: exact data and equalities can ask for that."""

    window: Consistency
    equalities: Consistency

    def status(self, theta: Float[Array, " t"]) -> Status:
        """Judge a parameter, less the operating point."""
        return first_failure(
            require(self.window.holds(theta), Status.inconsistent_window),
            require(self.equalities.holds(theta), Status.infeasible),
        )


class Law(eqx.Module):
    """Inputs and windows are in multiples of `scale`, and the targets in the user's units."""

    of_window: Float[Array, "steps m window"]
    """To the inputs until the next solve."""
    of_targets: Float[Array, "steps m targets"]
    """From a one, and the part of θ that follows the window."""
    update: Float[Array, "window window_plus_sample"]
    """From (window, u, y) to the next window."""
    scale: Float[Array, " channels"]
    """The usual size of each input, and then of each output."""
    shift: Float[Array, " t"]
    conditions: Conditions
    status: Status
    layout: Layout = eqx.field(static=True)

    @property
    def window_scale(self) -> Float[Array, " window"]:
        """The usual size of each entry of the window."""
        return _over_window(self.scale, self.layout)

    def parameter(self, window: Float[Array, " window"], targets: Array) -> Float[Array, " t"]:
        """Return θ in the user's units. `targets` begins with the constant."""
        return jnp.concatenate([targets[:1], self.window_scale * window, targets[1:]])


def is_linear(controller: MPC) -> bool:
    """Whether the controller has a solution while no inequality is active."""
    return controller.predictor.strictly_convex and controller.cost.strictly_convex


def linear_law(controller: MPC) -> Law:
    """Read the law from the record that a loop would run on."""
    problem = condensed(controller)
    steps = controller.steps_per_solve
    solver = ActiveSet() if isinstance(controller.solver, ActiveSet) else _ForSingularCost()
    record, _ = factorise(
        problem, controller.constraints, solver, steps, predictor=controller.predictor
    )
    status = first_failure(record.status, record.factors.status)
    scale = _channel_scale(problem, logged=bool(controller.predictor.logged()))
    window_scale = _over_window(scale, record.layout)

    m = record.sizes.inputs
    gain = jnp.where(status == Status.solved, _gain(record.factors), 0)
    gain = gain.at[:, 0].add(-gain @ record.shift).reshape(steps, m, -1) / scale[None, :m, None]
    constant, of_window, of_targets = jnp.split(gain, [1, 1 + len(window_scale)], axis=2)
    return Law(
        of_window=of_window * window_scale[None, None],
        of_targets=jnp.concatenate([constant, of_targets], axis=2),
        update=_window_update(record),
        scale=scale,
        shift=record.shift,
        conditions=lax.stop_gradient(Conditions(record.window, record.factors.equalities)),
        status=status,
        layout=record.layout,
    )


class _ForSingularCost(ActiveSet):
    """Stands in for a solver that accepts a singular cost, by the least plan among the best."""

    def __init__(self) -> None:
        super().__init__()

    def factorise(self, qp: ParametricQP) -> tuple[Reduced, WorkingSet]:
        assert qp.units is not None
        hessian = lax.stop_gradient(qp.hessian)
        curvature = diagonal(hessian)
        usual = jnp.where(curvature > 0, curvature, qp.units.cost / qp.units.x**2)
        _, definite = cholesky(hessian)
        ridge = jnp.where(definite, 0, _RIDGE[hessian.dtype.itemsize] * usual)
        return super().factorise(dataclasses.replace(qp, hessian=qp.hessian + jnp.diag(ridge)))


def _gain(factors: Reduced) -> Float[Array, "inputs t"]:
    """Return the map from θ to the applied inputs. A row with equal bounds is always active."""
    dual = factors.conditions
    pinned = factors.lower == factors.upper
    if not len(pinned):
        return factors.leading

    def with_pinned_rows() -> Array:
        gram = dual.gram[0] if len(dual.gram) == 1 else dual.gram[0] @ dual.gram[1]
        gram = jnp.where(jnp.outer(pinned, pinned), gram, 0)
        misses = (-dual.D).at[:, 0].add(finite_part(dual.lower))
        inverse = pinv(gram, tolerances(gram.dtype).dependence)
        return factors.leading + dual.C @ inverse @ jnp.where(pinned[:, None], misses, 0)

    return lax.cond(any_in_batch(pinned.any()), with_pinned_rows, lambda: factors.leading)


def _window_update(record: Record) -> Array:
    m, p, lag, _ = record.sizes

    def flat_update(values: Array) -> Array:
        u_past, y_past, u, y = jnp.split(values, [lag * m, lag * (m + p), lag * (m + p) + m])
        window = u_past.reshape(lag, m), y_past.reshape(lag, p)
        u_next, y_next = moved(window, (u, y), record.filter.averaging)
        return jnp.append(u_next, y_next)

    identity = jnp.eye((lag + 1) * (m + p), dtype=record.rules.dtype)
    return jax.vmap(flat_update, out_axes=1)(identity)


def _channel_scale(problem: Condensed, *, logged: bool) -> Float[Array, " channels"]:
    """Return the logs' spreads. A model's inputs are made to cost alike, and move its outputs."""
    sizes = problem.layout.sizes
    m, p, lag, horizon = sizes
    window = problem.frame.spread[problem.variables + 1 :]
    spread = jnp.append(window[:m], window[lag * m :][:p])
    if logged:
        return spread
    left, right = lax.stop_gradient(problem.cost)
    curvature = jnp.abs(jnp.sum(left[:, :m] * right[:, :m], axis=0))
    usual = nonzero(jnp.max(curvature * spread[:m] ** 2))
    u_scale = jnp.where(curvature > 0, jnp.sqrt(usual / nonzero(curvature)), spread[:m])
    response = problem.gain[-p:, sizes.future_inputs] * jnp.tile(u_scale, (1, horizon))
    y_scale = row_norms(response)
    return jnp.append(u_scale, jnp.where(y_scale > 0, y_scale, spread[m:]))


def _over_window(values: Float[Array, " channels"], layout: Layout) -> Float[Array, " window"]:
    m, _, lag, _ = layout.sizes
    return jnp.append(jnp.tile(values[:m], lag), jnp.tile(values[m:], lag))
