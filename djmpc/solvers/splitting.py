"""OSQP's operator-splitting iteration. No other file imports JAXopt, which is unmaintained."""

import warnings
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from djmpc.arrays import nonzero
from djmpc.solvers.equilibration import Problem
from djmpc.solvers.extrema import max_norm

_EQUALITY_WEIGHT = 30.0
"""JAXopt has one step size for all rows; this row scale gives equalities OSQP's larger one."""
_FIRST_STEP_SIZE = 0.1
_STEP_SIZE_RANGE = (1e-6, 1e6)
_SMALLEST_CHANGE = 3
"""The step size changes by more than this factor, or not at all."""
_LARGEST_CHANGE = 10


class Point(NamedTuple):
    """The variables x, their rows z within the bounds, the multipliers y and the step size."""

    x: Float[Array, " n"]
    z: Float[Array, " m"]
    y: Float[Array, " m"]
    rho: Float[Array, ""]

    @classmethod
    def cold(cls, G: Float[Array, "m n"]) -> Self:
        """Return the start for a problem with these rows, if nothing is known of its solution."""
        rows, variables = G.shape
        zeros = jnp.zeros(rows, G.dtype)
        rho = jnp.array(_FIRST_STEP_SIZE, G.dtype)
        return cls(x=jnp.zeros(variables, G.dtype), z=zeros, y=zeros, rho=rho)


def follow_bounds(problem: Problem, point: Point) -> Point:
    """Adapt a point to bounds that have moved with θ. A row that was active stays at its bound."""
    values = problem.G @ point.x
    held = jnp.where(point.y > 0, problem.upper, jnp.where(point.y < 0, problem.lower, values))
    z = jnp.where(jnp.isfinite(held), held, values)
    return point._replace(z=jnp.clip(z, problem.lower, problem.upper))


def iterate(problem: Problem, start: Point, count: Int[Array, ""]) -> Point:
    """Run `count` iterations with the step size of `start`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        from jaxopt import BoxOSQP
        from jaxopt.base import KKTSolution

    dtype = start.y.dtype
    # JAXopt mixes in JAX's default type, so float32 fails where float64 is enabled.
    problem, widened = jax.tree.map(lambda array: array.astype(float), (problem, start))
    weights = jnp.where(problem.lower == problem.upper, _EQUALITY_WEIGHT, 1).astype(float)
    data: dict[str, Any] = {
        "params_obj": (problem.P, problem.q),
        "params_eq": weights[:, None] * problem.G,
        "params_ineq": (weights * problem.lower, weights * problem.upper),
    }
    rho: Any = widened.rho
    solver = BoxOSQP(eq_qp_solve="lu", rho_start=rho, implicit_diff=False)

    def as_params(x: Any, z: Any, y: Any) -> Any:
        return KKTSolution((x, z), y, (y, y))

    first = (widened.x, widened.z * weights, widened.y / weights)
    # At iteration 1 JAXopt neither changes the step size nor tests for the end.
    state = solver.init_state(as_params(*first), **data)._replace(iter_num=1)

    def update(_: int, last: Any) -> Any:
        params = solver.update(as_params(*last), state, **data).params
        x, z = params.primal
        return x, z, params.dual_eq

    x, z, y = lax.fori_loop(0, count, update, first)
    end = Point(x=x, z=z / weights, y=y * weights, rho=start.rho)
    return jax.tree.map(lambda array: array.astype(dtype), end)


def adapt_step_size(problem: Problem, point: Point, count: Int[Array, ""]) -> Point:
    """Balance the two residuals after `count` iterations, as OSQP does, but by a bounded factor."""
    values = problem.G @ point.x
    curvature = problem.P @ point.x
    reaction = point.y @ problem.G
    gradient = curvature + problem.q + reaction

    eps = jnp.finfo(point.rho.dtype).eps
    primal = max_norm(values - point.z) / nonzero(max_norm(values, point.z)) + eps
    dual = max_norm(gradient) / nonzero(max_norm(curvature, problem.q, reaction)) + eps
    factor = jnp.clip(jnp.sqrt(primal / dual), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    large = (factor > _SMALLEST_CHANGE) | (factor < 1 / _SMALLEST_CHANGE)
    rho = jnp.where((count > 0) & large, factor, 1) * point.rho
    return point._replace(rho=jnp.clip(rho, *_STEP_SIZE_RANGE))
