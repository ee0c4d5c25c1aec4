"""The review's problems in CVXPY, variable for variable. It shares no code with the library."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np

SOLVERS = {
    cp.CLARABEL: dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12),
    cp.SCS: {"eps": 1e-11},
    cp.OSQP: {"eps_abs": 1e-11, "eps_rel": 1e-11, "max_iter": 200_000},
}


def hankel(signal, depth):
    signal = np.asarray(signal)
    return np.array([signal[i : i + depth].ravel() for i in range(len(signal) - depth + 1)]).T


def flat(rows):
    return cp.vec(rows, order="C")


class Literal:
    """Variables u and y over the window and the horizon, to which methods add terms."""

    def __init__(self, past, lag, horizon):
        self.lag, self.horizon, self.depth = lag, horizon, lag + horizon
        self.u = cp.Variable((self.depth, past.u.shape[1]))
        self.y = cp.Variable((self.depth, past.y.shape[1]))
        self.u_future, self.y_future = self.u[lag:], self.y[lag:]
        self.cost = 0
        self.constraints = [
            self.u[:lag] == np.asarray(past.u)[-lag:],
            self.y[:lag] == np.asarray(past.y)[-lag:],
        ]

    def matrices(self, data):
        data = data if isinstance(data, list) else [data]
        return [np.hstack([hankel(getattr(d, s), self.depth) for d in data]) for s in "uy"]

    def lemma(self, data, *, affine=False, slack=0):
        Hu, Hy = self.matrices(data)
        self.alpha = cp.Variable(Hu.shape[1])
        self.constraints += [
            flat(self.u) == Hu @ self.alpha,
            flat(self.y + slack) == Hy @ self.alpha,
        ]
        if affine:
            self.constraints.append(cp.sum(self.alpha) == 1)
        return self

    def robust(self, data, lambda_alpha, lambda_sigma, *, affine=False):
        self.sigma = cp.Variable(self.y.shape)
        self.lemma(data, affine=affine, slack=self.sigma)
        self.cost += lambda_alpha * cp.sum_squares(self.alpha)
        self.cost += lambda_sigma * cp.sum_squares(self.sigma)
        return self

    def spc(self, data, *, affine=False):
        Hu, Hy = self.matrices(data)
        Yp, Yf = np.split(Hy, [self.lag * self.y.shape[1]])
        M = Yf @ np.linalg.pinv(np.vstack([Hu, Yp, affine * np.ones(Hu.shape[1])]), rcond=1e-11)
        known = cp.hstack([flat(self.u), flat(self.y[: self.lag]), np.ones(1)])
        self.constraints.append(flat(self.y_future) == M @ known)
        return self

    def model(self, system, x0):
        A, B, C, D = system
        self.x = x = cp.Variable((self.horizon + 1, len(A)))
        self.constraints += [
            x[0] == x0,
            x[1:] == x[:-1] @ A.T + self.u_future @ B.T,
            self.y_future == x[:-1] @ C.T + self.u_future @ D.T,
        ]
        return self

    def weigh(self, rows, weight):
        weight = weight * np.eye(rows.shape[1]) if np.ndim(weight) < 2 else weight
        self.cost += sum(cp.quad_form(rows[k], weight) for k in range(rows.shape[0]))
        return self

    def tracking(self, Q, R, u, y):
        self.weigh(self.y_future - self.repeated(y, self.y_future), Q)
        return self.weigh(self.u_future - self.repeated(u, self.u_future), R)

    def bound(self, rows, lower, upper):
        for sign, limit in ((-1, lower), (1, upper)):
            limit = np.broadcast_to(limit, rows.shape).ravel()
            if len(finite := np.flatnonzero(np.isfinite(limit))):
                self.constraints.append(sign * flat(rows)[finite] <= sign * limit[finite])
        return self

    def ends_at(self, u, y, steps=None):
        for rows, value in ((self.u, u), (self.y, y)):
            last = rows[-(steps or self.lag) :]
            self.constraints.append(last == self.repeated(value, last))
        return self

    @staticmethod
    def repeated(value, rows):
        if isinstance(value, cp.Expression):
            return cp.vstack([value] * rows.shape[0])
        return np.broadcast_to(value, rows.shape)

    def solve(self):
        problem = cp.Problem(cp.Minimize(self.cost), self.constraints)
        # Each solver gives up on some of the redundant rows of noise-free data.
        for solver, options in SOLVERS.items():
            with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
                warnings.simplefilter("ignore")
                self.value = problem.solve(solver=solver, **options)
            if problem.status == cp.OPTIMAL:
                break
        self.feasible = problem.status == cp.OPTIMAL
        return self

    def assert_equals(self, plan, tolerance=1e-6, *, cost=True):
        assert self.solve().feasible
        assert plan.ok, plan.status
        np.testing.assert_allclose(plan.u, self.u_future.value, rtol=0, atol=tolerance)
        np.testing.assert_allclose(plan.y, self.y_future.value, rtol=0, atol=tolerance)
        if cost:
            np.testing.assert_allclose(plan.cost, self.value, rtol=tolerance)
