"""A condensed problem in CVXPY, with names for its signals and a user's terms added."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from djmpc.arrays import nonzero
from djmpc.conic.host import SOLVED, Answer, outcome
from djmpc.design.lmi import import_cvxpy
from djmpc.predictors.interface import ExplicitPrice, Prediction
from djmpc.problem.condensing import Condensed
from djmpc.solvers.equilibration import require_convex, standardised
from djmpc.solvers.interface import Affine, ParametricQP
from djmpc.status import Status

NAME = "ConvexMPC"


class Variables(SimpleNamespace):
    """CVXPY expressions by name, in the user's units and with a row a step."""

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"This controller has no {name}. It has {', '.join(vars(self))}.")


class ConvexProgram:
    """The problem for a parameter θ. Its one variable is x, in multiples of its usual size."""

    def __init__(
        self,
        condensed: Condensed,
        prediction: Prediction,
        qp: ParametricQP,
        cost: Callable[[Variables], Any] | None,
        constraints: Callable[[Variables], Any] | None,
    ) -> None:
        cp = import_cvxpy(NAME)
        assert qp.units is not None
        self._units = np.asarray(qp.units.x, float)
        self._x = cp.Variable(len(self._units), name="x")
        self._theta = cp.Parameter(qp.linear.shape[1], name="theta")
        unscaled = cp.multiply(self._units, self._x)
        self.variables = _named(cp, condensed, prediction, cp.hstack([unscaled, self._theta]))
        self._added = cp.Constant(0) if cost is None else _checked_cost(cp, cost(self.variables))
        added_rows = [] if constraints is None else _checked_rows(cp, constraints(self.variables))

        whole = self._added
        if qp.one_norm is not None:
            weights = np.asarray(qp.one_norm.weights, float)
            whole += weights @ cp.abs(unscaled[np.array(qp.one_norm.entries)])
        standard = standardised(qp)
        objective = self._quadratic(cp, standard) + whole / float(qp.usual_cost)
        self.problem = cp.Problem(cp.Minimize(objective), [*self._rows(standard), *added_rows])

    def solve(self, theta: np.ndarray) -> Answer:
        """Return x, and the value of the user's cost."""
        self._theta.value = theta
        code = outcome(self.problem, ignore_dpp=not self.problem.is_dpp())
        if code != SOLVED:
            return code, []
        return code, [self._units * self._x.value, self._added.value]

    def _quadratic(self, cp: Any, qp: ParametricQP) -> Any:
        scale = nonzero(jnp.sqrt(jnp.abs(jnp.diagonal(qp.hessian))))
        if require_convex(qp.hessian / jnp.outer(scale, scale)) != Status.solved:
            raise ValueError(f"{NAME} needs a cost that is convex by itself. Change H, or use MPC.")
        hessian = np.asarray(qp.hessian, float)
        linear = np.asarray(qp.linear, float) @ self._theta
        return linear @ self._x + cp.quad_form(self._x, hessian, assume_PSD=True) / 2

    def _rows(self, qp: ParametricQP) -> list[Any]:
        zeros = np.zeros(len(qp.equalities.of_x))
        found = [*self._at_most(qp.rows, qp.upper, 1), *self._at_most(qp.rows, qp.lower, -1)]
        if len(zeros):
            values, _ = self._scaled(qp.equalities, zeros)
            found.append(values == 0)
        return found

    def _at_most(self, rows: Affine, bound: Any, sign: int) -> list[Any]:
        """Return  sign rows ≤ sign bound,  where that is finite."""
        finite = np.flatnonzero(np.isfinite(bound))
        if not len(finite):
            return []
        values, limits = self._scaled(*jax.tree.map(lambda array: array[finite], (rows, bound)))
        return [sign * values <= sign * limits]

    def _scaled(self, rows: Affine, bound: Any) -> tuple[Any, np.ndarray]:
        """Return the rows' values and their bound, divided by how far x usually moves them."""
        of_x = np.asarray(rows.of_x, float)
        of_theta = np.asarray(rows.of_theta, float)
        size = np.abs(of_x).max(axis=1)
        size[size == 0] = 1
        values = of_x / size[:, None] @ self._x + of_theta / size[:, None] @ self._theta
        return values, np.asarray(bound, float) / size


def _named(cp: Any, condensed: Condensed, prediction: Prediction, s: Any) -> Variables:
    signals = condensed.signals
    m, p, lag, horizon = signals.sizes
    quantities = {
        "u": signals.u_future,
        "y": signals.y_future,
        "u_past": signals.u[:lag],
        "y_past": signals.y[:lag],
        "u_reference": signals.u_reference,
        "y_reference": signals.y_reference,
    }
    found = {}
    for name, quantity in quantities.items():
        rows = np.asarray(quantity, float).reshape(-1, s.size)
        found[name] = cp.reshape(rows @ s, quantity.shape[:-1], order="C")

    names = prediction.extra.names if isinstance(prediction.extra, ExplicitPrice) else ()
    for name, channels in {"alpha": None, "rho": m, "sigma": p, "tau": p}.items():
        if name in names:
            first = horizon * m + names.index(name)
            entries = s[first : first + names.count(name)]
            found[name] = cp.reshape(entries, (-1, channels), order="C") if channels else entries
    return Variables(**found)


def _checked_cost(cp: Any, term: Any) -> Any:
    if not isinstance(term, cp.Expression) or term.size != 1 or not term.is_convex():
        raise ValueError(
            "cost must return one number that CVXPY knows to be convex, such as "
            f"cvxpy.norm(v.u[:, 0]), but returned {term!r:.80}."
        )
    return cp.sum(term)


def _checked_rows(cp: Any, given: Any) -> list[Any]:
    rows = list(given) if isinstance(given, list | tuple) else [given]
    for row in rows:
        if not isinstance(row, cp.Constraint) or not row.is_dcp():
            raise ValueError(
                "constraints must return constraints that CVXPY knows to be convex, such as "
                f"[cvxpy.norm(v.u, axis=1) <= 1], but returned {row!r:.80}."
            )
    return rows
