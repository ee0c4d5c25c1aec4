"""A plant with a measured load, and one controller of each kind for it.

The data are exact, so every prediction is the plant's own output.
"""

import functools

import jax.numpy as jnp
import numpy as np

import djmpc

POLE, GAINS, DIRECT = 0.8, np.array([0.2, 0.1]), np.array([0.05, 0.0])
PLANT = djmpc.plants.LinearPlant([[POLE]], [GAINS], [[1.0]], [DIRECT])
_U = np.random.default_rng(0).uniform(-1, 1, (60, 2))
DATA = djmpc.record(PLANT, _U)
REST = djmpc.Trajectory(np.zeros((3, 2)), np.zeros(3))
HORIZON, RATE, LIMIT, MOVE_WEIGHT = 4, 0.4, 2.0, 0.1
SIZES = {"lag": 1, "horizon": HORIZON}


class Tank:
    """The plant in NumPy. Its second input is the load."""

    def __init__(self):
        self.x, self.last = 0.0, np.zeros(2)

    def apply(self, u):
        y = self.x + DIRECT @ u
        self.x, self.last = POLE * self.x + GAINS @ u, np.array(u)
        return y


def constraints(limit=LIMIT):
    bounds = djmpc.InputBounds(-limit, limit), djmpc.RateBounds(-RATE, RATE)
    return [*bounds, djmpc.MeasuredDisturbance(1)]


def cost(Q=1.0):
    return djmpc.QuadraticCost(Q, 0.0) + djmpc.InputMoveCost(MOVE_WEIGHT)


def mpc(Q=1.0, limit=LIMIT, predictor=None, **options):
    predictor = predictor or djmpc.SPC(DATA, **SIZES)
    return djmpc.MPC(predictor, cost(Q), constraints=constraints(limit), **options)


def _offset_free(rate=1e-9, **changes):
    """Its predictions are exact only while the average stays put, which an overload would end."""
    return mpc(predictor=djmpc.OffsetFree(djmpc.SPC(DATA, **SIZES), rate), **changes)


def _networked(**changes):
    return djmpc.NetworkedMPC(mpc(**changes), trigger=djmpc.EventTrigger(0.01, max_interval=2))


def _filtered(Q=1.0, limit=LIMIT):
    policy = mpc(Q, limit=9.0)
    return djmpc.SafetyFilter(
        policy.predictor, policy, constraints=constraints(limit), terminal=None
    )


def _adaptive(**changes):
    weights = {"lambda_alpha": 1e-7, "lambda_sigma": 1e7}
    controller = mpc(predictor=djmpc.RobustHankel(DATA, **SIZES, **weights), **changes)
    return djmpc.AdaptiveMPC(controller, freeze_below=1e9)


_LIFTING = djmpc.liftings.hammerstein(lambda u: jnp.concatenate([u, u[:1] ** 3]))


def _nonlinear(Q=1.0, limit=LIMIT):
    predictor = djmpc.LiftedHankel(DATA, _LIFTING, **SIZES)
    return djmpc.NonlinearMPC(predictor, cost(Q), constraints=constraints(limit))


def _distributed(Q=1.0, limit=LIMIT):
    member = djmpc.Subsystem(djmpc.SPC(DATA, **SIZES), cost(Q), constraints=constraints(limit))
    return djmpc.DistributedMPC([member], coordination=djmpc.ADMM(0.1, tolerance=1e-10))


def _explicit(**changes):
    return djmpc.ExplicitMPC(mpc(predictor=djmpc.SPC(DATA, lag=1, horizon=2), **changes))


def _estimated(**changes):
    states = np.asarray(DATA.y) - (_U @ DIRECT)[:, None]
    return djmpc.MovingHorizonEstimator(DATA, states, lag=2).attach(mpc(**changes))


KINDS = {
    "plain": mpc,
    "three steps a solve": functools.partial(mpc, steps_per_solve=3),
    "offset-free": _offset_free,
    "proximal": functools.partial(mpc, solver=djmpc.Proximal()),
    "osqp": functools.partial(mpc, solver=djmpc.OSQP()),
    "networked": _networked,
    "filtered": _filtered,
    "adaptive": _adaptive,
    "nonlinear": _nonlinear,
    "distributed": _distributed,
    "explicit": _explicit,
    "estimated": _estimated,
}
