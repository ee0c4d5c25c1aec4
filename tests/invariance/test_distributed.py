"""Two carts that measure position and speed, coupled both ways, in any units."""

import functools

import jax
import numpy as np
import pytest

import djmpc
from tests.helpers import System
from tests.units import Units, assert_same, check_invariance, closed_loop

A = np.array(
    [[0.9, 0.3, 0.02, 0], [-0.2, 0.7, 0.05, 0.02], [0, 0, 0.8, 0.3], [0.04, -0.03, -0.1, 0.6]]
)
B = np.array([[0, 0], [0.5, 0], [0, 0], [0, 0.7]])
SYSTEM = System(A, B, np.eye(4), np.zeros((4, 2)))
LOG = SYSTEM.log(np.random.default_rng(0), 80)[0]
OUTPUTS = np.array([[0, 1], [2, 3]])
TARGET = np.array([1.0, 0.0, -0.6, 0.0])
LIMIT = np.array([0.7, 2.0, 2.0, 2.0])
FORCE = 0.8
Q = np.array([1.0, 0.0, 2.0, 0.1])
STEPS = 30
"""The first position rides its bound for most of them."""
SIZES = {"lag": 1, "horizon": 5}


def from_log(units, own):
    log = units.log(LOG)
    u, y = np.asarray(log.u), np.asarray(log.y)
    local = djmpc.Trajectory(np.c_[u[:, own], y[:, OUTPUTS[1 - own]]], y[:, OUTPUTS[own]])
    return djmpc.SPC(local, affine=True, **SIZES)


def from_model(units, own):
    mine, others = OUTPUTS[own], OUTPUTS[1 - own]
    local = System(
        A[mine][:, mine], np.c_[B[mine, own], A[mine][:, others]], np.eye(2), np.zeros((2, 3))
    )
    scaled = local.in_units(np.r_[units.u_scale[own], units.y_scale[others]], units.y_scale[mine])
    return djmpc.StateSpace(scaled.plant, **SIZES)


def bounds(units, inputs=slice(None), outputs=slice(None)):
    return [
        djmpc.InputBounds(units.u(-FORCE)[inputs], units.u(FORCE)[inputs]),
        djmpc.OutputBounds(units.y(-LIMIT)[outputs], units.y(LIMIT)[outputs]),
    ]


def run(units, coordination=lambda units: djmpc.ADMM(), predictor=from_log):
    members = [
        djmpc.Subsystem(
            predictor(units, own),
            djmpc.QuadraticCost(units.Q(Q)[outputs], units.R(0.1)[own]),
            neighbours=[1 - own],
            constraints=bounds(units, own, outputs),
        )
        for own, outputs in enumerate(OUTPUTS)
    ]
    controller = djmpc.DistributedMPC(members, coordination=coordination(units))
    return closed_loop(
        controller, djmpc.Reference(units.u(0), units.y(TARGET)), SYSTEM, units, STEPS
    )


@functools.cache
def centralised():
    units = Units.plain(LOG)
    model = djmpc.StateSpace(SYSTEM.plant, **SIZES)
    controller = djmpc.MPC(model, djmpc.QuadraticCost(Q, 0.1), constraints=bounds(units))
    loop = closed_loop(controller, djmpc.Reference(y=TARGET), SYSTEM, units, STEPS)
    assert (loop.u.max(), loop.y[:, 0].max()) == pytest.approx((FORCE, LIMIT[0]))
    return loop


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_admm_is_the_centralised_controller(dtype):
    assert_same(check_invariance(run, LOG, dtype), centralised(), LOG)


def test_admm_needs_no_logs_for_that():
    on_models = functools.partial(run, predictor=from_model)
    assert_same(check_invariance(on_models, LOG, np.float64, offsets=False), centralised(), LOG)


def test_a_penalty_changes_only_the_speed():
    """It is the same number in all units, and so is far too high or too low in most."""
    fixed = functools.partial(run, coordination=lambda units: djmpc.ADMM(1.0))
    assert_same(check_invariance(fixed, LOG, np.float64), centralised(), LOG)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_non_iterative_takes_a_change_for_each_output(dtype):
    def coordination(units):
        return djmpc.NonIterative(units.dy([0.2, 0.3, 0.1, 0.4]))

    loop = check_invariance(functools.partial(run, coordination=coordination), LOG, dtype)
    assert set(loop.statuses) == {djmpc.Status[djmpc.Status.solved]}
    assert 0.9 * LIMIT[0] < loop.y[:, 0].max() < LIMIT[0]


def test_a_tolerance_that_float32_cannot_reach_names_float64():
    units = Units.plain(LOG)._replace(y_offset=np.full(4, 300.0))
    with jax.enable_x64(False):
        loop = run(units, lambda units: djmpc.ADMM(tolerance=1e-7))
    assert "float64" in loop.statuses[0]
