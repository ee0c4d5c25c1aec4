"""A random plant with its limits and weights, and what a design of it comes to in plain units."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import djmpc
from tests.helpers import System, definite
from tests.units import TOLERANCE, compare_units

HORIZON = 4


class Case(NamedTuple):
    """y[t] = Θ (window, u[t]) + w[t], logged with a process noise w within `bound`."""

    system: System
    lag: int
    log: djmpc.Trajectory
    bound: np.ndarray
    Q: np.ndarray
    R: np.ndarray

    @classmethod
    def drawn(cls, seed, m=1, p=2, lag=1, samples=150, noise=0.02, radius=0.7):
        rng = np.random.default_rng(seed)
        system, of_w = _random_system(rng, m, p, lag, radius)
        bound = noise * rng.uniform(0.5, 1, p)
        u = rng.uniform(-1.5, 1.5, (samples, m))
        w = bound * rng.uniform(-1, 1, (samples, p))
        A, B, C, D = system
        y, _ = System(A, np.c_[B, of_w], C, np.c_[D, np.eye(p)]).respond(np.c_[u, w])
        log = djmpc.Trajectory(u, y)
        return cls(system, lag, log, bound, definite(rng, p), 0.1 * definite(rng, m))

    @property
    def spread(self):
        return np.hstack([self.log.u, self.log.y]).std(axis=0)

    def measured(self, noise):
        """Return the case with measurement noise within `noise`, in place of the process noise."""
        y, _ = self.system.respond(self.log.u)
        errors = noise * np.random.default_rng(0).uniform(-1, 1, y.shape)
        return self._replace(log=djmpc.Trajectory(self.log.u, y + errors))

    def template(self, units, kind=djmpc.StochasticHankel, **options):
        """Return an MPC whose bounds are about a spread from zero."""
        options = {"affine": True} | options
        predictor = kind(units.log(self.log), lag=self.lag, horizon=HORIZON, **options)
        return djmpc.MPC(predictor, self.cost(units), constraints=self.constraints(units))

    def cost(self, units):
        return djmpc.QuadraticCost(units.Q(self.Q), units.R(self.R))

    def constraints(self, units):
        u, y = np.split(self.spread, [len(self.R)])
        return [
            djmpc.InputBounds(units.u(-1.3 * u), units.u(u)),
            djmpc.OutputBounds(units.y(-1.1 * y), units.y(0.9 * y)),
        ]

    def reference(self, units, level):
        """Return the equilibrium whose largest signal is `level` spreads."""
        u = np.ones(len(self.R))
        y = self.system.steady(u)
        size = level / np.max(np.abs(np.r_[u, y]) / self.spread)
        return djmpc.Reference(units.u(size * u), units.y(size * y))

    def figures(self, controller, units):
        """Return a designed controller's bounds, sets and terminal cost, in plain spreads."""
        u_spread, y_spread = np.split(self.spread, [len(self.R)])
        inputs, outputs, *others = controller.constraints
        found = {
            "u": units.plain_u([inputs.lower, inputs.upper]) / u_spread,
            "y": units.plain_y([outputs.lower, outputs.upper]) / y_spread,
        }
        scale = self._window(units.u_scale, units.y_scale)
        steps = scale * self._window(u_spread, y_spread)
        origin = scale * self._window(units.u_offset, units.y_offset)
        for part in [*others, controller.terminal]:
            if getattr(part, "F", None) is not None:
                found[type(part).__name__] = _depths(part, origin, steps)
        if controller.terminal is not None and controller.terminal.P is not None:
            P = np.asarray(controller.terminal.P, float) * np.outer(steps, steps) / units.cost
            found["cost"] = np.log(np.abs(P).max())
            found["P"] = P / np.abs(P).max()
        return found

    def _window(self, u, y):
        return np.r_[np.tile(u, self.lag), np.tile(y, self.lag)]


def _random_system(rng, m, p, lag, radius):
    """Return a system whose state is its window, and the map from w to that state."""
    older = block_diag(np.eye(lag * m, k=m), np.eye(lag * p, k=p))
    newest = block_diag(np.eye(lag * m)[:, -m:], np.eye(lag * p)[:, -p:])
    of_u, of_y = np.split(newest, [m], axis=1)
    C = 0.5 * rng.normal(size=(p, len(older)))
    D = 0.4 * rng.normal(size=(p, m))
    while np.abs(np.linalg.eigvals(older + of_y @ C)).max() > radius:
        C[:, lag * m :] *= 0.9
    return System(older + of_y @ C, of_u + of_y @ D, C, D), of_y


def _depths(polytope, origin, steps):
    """Return how many `steps` fixed points around `origin` lie inside a polytope, up to three."""
    F = np.asarray(polytope.F, float)
    points = origin + steps * np.random.default_rng(0).normal(0, 0.6, (500, len(origin)))
    values = points @ F.T
    room = np.minimum(np.asarray(polytope.upper) - values, values - np.asarray(polytope.lower))
    return np.clip((room / np.linalg.norm(F * steps, axis=1)).min(axis=1), 0, 3)


def check_figures(design, log, dtype, *, examples=2, **options):
    """Like `check_invariance`, for a `design(units)` that returns a dictionary of figures."""

    def compare(found, expected):
        assert found.keys() == expected.keys()
        for name, value in expected.items():
            np.testing.assert_allclose(found[name], value, 0, TOLERANCE[dtype], err_msg=name)

    return compare_units(design, compare, log, dtype, examples, **options)
