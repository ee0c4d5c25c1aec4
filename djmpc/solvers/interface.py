"""What a solver is given, and what it returns."""

import abc
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import nonzero
from djmpc.solvers.linalg import row_norms
from djmpc.status import Status


class Affine(eqx.Module):
    """Rows that are linear in the variables and the parameter: `of_x @ x + of_theta @ θ`."""

    of_x: Float[Array, "rows n"]
    of_theta: Float[Array, "rows t"]


class Units(NamedTuple):
    """The usual sizes in a problem. They decide what counts as small, and change no solution."""

    x: Float[Array, " n"]
    theta: Float[Array, " t"]
    """Zero for an entry of unknown size, and for the first, which is one."""
    cost: Float[Array, ""]
    level: Float[Array, " t"]
    """What was subtracted from θ."""

    @property
    def rounding(self) -> Float[Array, " t"]:
        """How much of each entry of θ was rounded away before that."""
        return jnp.finfo(self.level.dtype).eps * jnp.abs(self.level)


class OneNorm(eqx.Module):
    """The cost Σ weights |x[entries]|."""

    weights: Float[Array, " entries"]
    entries: tuple[int, ...] = eqx.field(static=True)
    curved: bool = eqx.field(static=True)
    """False if the Hessian is zero on these entries, which makes the dual small."""

    def of(self, x: Array) -> Float[Array, ""]:
        """Return its value."""
        return self.weights @ jnp.abs(x[np.array(self.entries)])


class ParametricQP(eqx.Module):
    """A family of quadratic programs that share their matrices.

    For a parameter θ:  min ½ xᵀ P x + (linear θ)ᵀ x  subject to
    lower ≤ rows(x, θ) ≤ upper  and  equalities(x, θ) = 0. The answer is outputs(x, θ).

    Only the first `differentiated` outputs get a derivative: a closed loop needs that of the
    input it applies, and the rest would multiply the cost of a gradient.
    """

    hessian: Float[Array, "n n"]
    linear: Float[Array, "n t"]
    rows: Affine
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    equalities: Affine
    outputs: Affine
    differentiated: int = eqx.field(static=True)
    units: Units | None = None
    """Without them, every size is taken to be one."""
    one_norm: OneNorm | None = None
    """A further cost, for `DualProximal` and `OSQP`."""

    def usual_size(self, rows: Affine) -> Float[Array, " rows"]:
        """How far θ usually moves each row: its scale, if no variable can move it."""
        if self.units is None:
            return jnp.ones(len(rows.of_theta), self.hessian.dtype)
        return nonzero(row_norms(rows.of_theta * self.units.theta[None]))

    @property
    def blur(self) -> Float[Array, ""]:
        """The largest share of an entry of θ that is rounding, left by its level."""
        if self.units is None:
            return jnp.zeros((), self.hessian.dtype)
        return jnp.max(self.units.rounding / nonzero(self.units.theta))

    @property
    def usual_cost(self) -> Float[Array, ""]:
        """How far the cost usually moves."""
        return jnp.ones((), self.hessian.dtype) if self.units is None else self.units.cost


class Solution(eqx.Module):
    """The result of one solve. After a failure `x` is zero, with a zero derivative."""

    x: Float[Array, " n"]
    status: Status
    iterations: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `x` is the optimum."""
        return self.status == Status.solved


class Located(Solution):
    """A solution that knows its active rows, and whose derivative is the exact one."""

    side: Int[Array, " m"]
    """+1 for a row at its lower bound, -1 at its upper, else 0."""


class Law(Protocol):
    """All that a running loop needs of a solver."""

    def solve(self, factors: Any, theta: Array, start: Any) -> tuple[Solution, Any]: ...


class Solver(eqx.Module):
    """Settings of a solver. Factors and warm starts are values that its methods pass on."""

    @abc.abstractmethod
    def factorise(self, qp: ParametricQP) -> tuple[Any, Any]:
        """Do the work that does not depend on θ. Return the factors and a cold start."""

    @abc.abstractmethod
    def solve(self, factors: Any, theta: Float[Array, " t"], start: Any) -> tuple[Solution, Any]:
        """Return the outputs for a finite θ, and the warm start for the next one."""

    @abc.abstractmethod
    def with_bounds(
        self, factors: Any, lower: Float[Array, " m"], upper: Float[Array, " m"]
    ) -> Any:
        """Return the factors for other bounds of the rows, without factorising again."""

    def solve_once(self, P: Array, q: Array, G: Array, lower: Array, upper: Array) -> Solution:
        """Solve one problem with finite matrices, a symmetric P and ordered bounds."""

        def without_offset(rows: Array) -> Affine:
            return Affine(rows, jnp.zeros((len(rows), 1), q.dtype))

        qp = ParametricQP(
            hessian=P,
            linear=q[:, None],
            rows=without_offset(G),
            lower=lower,
            upper=upper,
            equalities=without_offset(G[:0]),
            outputs=without_offset(jnp.eye(len(q), dtype=q.dtype)),
            differentiated=len(q),
        )
        factors, start = self.factorise(qp)
        solution, _ = self.solve(factors, jnp.ones(1, q.dtype), start)
        return solution
