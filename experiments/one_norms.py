"""DeePC with 1-norms: a closed-loop step beside Clarabel through CVXPY, on one core."""

import os
import time
from typing import NamedTuple

if hasattr(os, "sched_setaffinity"):  # Before JAX and BLAS count the cores.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import cvxpy as cp
import jax
import numpy as np
from common import Claims, at_rest, timed
from scipy.signal import tf2ss

import djmpc

STEPS = 100
ROUNDS = 3
CHECKED = 20
NOISE = djmpc.GaussianNoise(0.01)
TRANSMISSION = djmpc.plants.LinearPlant(
    *tf2ss([0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642])
)
TWO_LAGS = djmpc.plants.LinearPlant(
    [[0.70469, 0], [0.24664, 0.70469]], [[0.75937, 0.75937], [0.12515, 0]], np.eye(2)
)


class Case(NamedTuple):
    """min Q ‖y - 1‖² + R ‖u‖² + λg ‖g‖₁ + λy ‖σ‖₁, with the values of PyDeePC's examples."""

    name: str
    plant: djmpc.plants.LinearPlant
    samples: int
    lag: int
    horizon: int
    Q: float
    R: float
    lambda_g: float
    lambda_y: float
    limit: float | None


CASES = [
    Case("Transmission, 50 samples", TRANSMISSION, 50, 4, 10, 1000.0, 0.1, 1.0, 1.0, None),
    Case("Transmission, 500 samples", TRANSMISSION, 500, 4, 10, 1000.0, 0.1, 1.0, 1.0, None),
    Case("Two inputs, horizon 50", TWO_LAGS, 300, 2, 50, 1.0, 0.0, 2.0, 1e4, 1.0),
]


def controller_for(case: Case, data: djmpc.Trajectory) -> djmpc.MPC:
    """Return djmpc's controller."""
    weights = {"lambda_sparse": case.lambda_g, "lambda_sigma": case.lambda_y, "sigma_norm": 1}
    predictor = djmpc.DeePC(data, lag=case.lag, horizon=case.horizon, **weights)
    bounds = [] if case.limit is None else [djmpc.InputBounds(-case.limit, case.limit)]
    return djmpc.MPC(predictor, djmpc.QuadraticCost(case.Q, case.R), constraints=bounds)


class Peer:
    """The literal problem. Its window is a parameter, so CVXPY compiles it once."""

    def __init__(self, case: Case, data: djmpc.Trajectory) -> None:
        p, m = case.plant.D.shape
        depth = case.lag + case.horizon
        U_p, U_f = np.split(np.asarray(djmpc.hankel(data.u, depth)), [case.lag * m])
        Y_p, Y_f = np.split(np.asarray(djmpc.hankel(data.y, depth)), [case.lag * p])
        g = cp.Variable(U_p.shape[1])
        y = cp.Variable(len(Y_f))
        sigma = cp.Variable(len(Y_p))
        self.u = cp.Variable(len(U_f))
        self.u_past = cp.Parameter(len(U_p))
        self.y_past = cp.Parameter(len(Y_p))
        cost = case.Q * cp.sum_squares(y - 1)
        cost += case.lambda_g * cp.norm1(g) + case.lambda_y * cp.norm1(sigma)
        if case.R:
            cost += case.R * cp.sum_squares(self.u)
        rows = [U_p @ g == self.u_past, Y_p @ g == self.y_past + sigma]
        rows += [U_f @ g == self.u, Y_f @ g == y]
        if case.limit is not None:
            rows += [self.u <= case.limit, self.u >= -case.limit]
        self.problem = cp.Problem(cp.Minimize(cost), rows)
        self.case = case

    def replay(
        self, run: djmpc.Run, steps: int, solver: str = cp.CLARABEL
    ) -> tuple[float, np.ndarray]:
        """Solve from the run's first windows. Return the seconds a step, and the first inputs."""
        lag = self.case.lag
        u, y = (np.pad(signal, ((lag, 0), (0, 0))) for signal in (run.u, run.y_measured))
        inputs = []
        start = time.perf_counter()
        for k in range(steps):
            self.u_past.value = u[k : k + lag].ravel()
            self.y_past.value = y[k : k + lag].ravel()
            self.problem.solve(solver=solver)
            inputs.append(np.asarray(self.u.value)[: u.shape[1]])
        return (time.perf_counter() - start) / steps, np.array(inputs)


def measure(case: Case, claims: Claims) -> None:
    """Time whole noisy loops from rest, set-up and cold start included, in turns with the peer."""
    p, m = case.plant.D.shape
    keys = jax.random.split(jax.random.key(0), 3)
    excitation = jax.random.normal(keys[0], (case.samples, m))
    data = djmpc.record(case.plant, excitation, noise=NOISE, key=keys[1])
    controller = controller_for(case, data)
    options = {"steps": STEPS, "past": at_rest(case.lag, m, p), "noise": NOISE, "key": keys[2]}

    def loop() -> djmpc.Run:
        return djmpc.simulate(case.plant, controller, djmpc.Reference(y=1.0), **options)

    run = loop()
    peer = Peer(case, data)
    peer.replay(run, 1)
    rounds = [(timed(loop)[0] / STEPS, peer.replay(run, STEPS)[0]) for _ in range(ROUNDS)]
    own, other = np.median(rounds, axis=0)
    # With R = 0 the optimum is so flat that Clarabel misses it by 1e-4. HiGHS ends on a vertex.
    error = np.abs(peer.replay(run, CHECKED, cp.HIGHS)[1] - run.u[:CHECKED]).max()
    claims.check(
        run.ok.all() and other / own >= 10,
        f"{case.name}: {1e3 * own:.3g} ms a step against {1e3 * other:.3g}, "
        f"{other / own:.0f} times",
    )
    claims.check(error < 1e-5, f"{case.name}: the inputs differ from HiGHS's by {error:.1e}")


if __name__ == "__main__":
    claims = Claims()
    for case in CASES:
        measure(case, claims)
    claims.finish()
