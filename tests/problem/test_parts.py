"""Each part against its literal form, and its promise in closed loop."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import djmpc
from tests.helpers import System, check_gradient, definite, random_system
from tests.literal import Literal

RNG = np.random.default_rng(20)
SYSTEM, SIZES = random_system(RNG), {"lag": 2, "horizon": 8}
CLEAN, NOISY, (PAST, STATE) = SYSTEM.log(RNG)[0], SYSTEM.log(RNG, noise=0.01)[0], SYSTEM.log(RNG, 3)
WEIGHTS = {"lambda_alpha": 0.05, "lambda_sigma": 200.0}
NOMINAL, ROBUST = djmpc.NominalHankel(CLEAN, **SIZES), djmpc.RobustHankel(NOISY, **SIZES, **WEIGHTS)
COST, BOX = djmpc.QuadraticCost(1.0, 0.1), djmpc.InputBounds(-1.0, 1.0)


def robust_literal():
    return Literal(PAST, **SIZES).robust(NOISY, **WEIGHTS)


@pytest.mark.parametrize("robust", [False, True])
def test_artificial_equilibrium(robust):
    S, T, target = 20 * definite(RNG, 3), 0.1 * definite(RNG, 2), np.array([30.0, -1.0, 2.0])
    problem = robust_literal() if robust else Literal(PAST, **SIZES).model(SYSTEM, STATE)
    u, y = cp.Variable(2), cp.Variable(3)
    problem.tracking(1.0, 0.1, u, y).ends_at(u, y, 3).bound(problem.u_future, -1, 1)
    problem.cost += cp.quad_form(y - target, S) + cp.quad_form(u - 0.2, T)
    controller = djmpc.MPC(
        ROBUST if robust else NOMINAL,
        COST,
        constraints=[BOX],
        terminal=djmpc.ArtificialEquilibrium(S, T),
    )
    problem.assert_equals(controller.plan(PAST, djmpc.Reference(0.2, target)))


def test_preview_moves_rates_polytope_and_forecast_together():
    rng = np.random.default_rng(0)
    u, y, Fu, Fy = (
        0.3 * rng.normal(size=(8, 2)),
        2 * rng.normal(size=(5, 3)),
        rng.normal(size=(2, 2)),
        rng.normal(size=(2, 3)),
    )
    problem = robust_literal().tracking(1.0, 0.1, u, np.pad(y, ((0, 3), (0, 0)), mode="edge"))
    moves = problem.u[2:] - problem.u[1:-1]
    mixed = problem.u_future @ Fu.T + problem.y_future @ Fy.T
    problem.weigh(moves, 0.02).bound(moves, [-0.3, -np.inf], [0.3, np.inf]).bound(
        mixed, -np.inf, [1.0, 0.5]
    )
    problem.constraints.append(problem.u_future[:, 1] == u[:, 1])
    constraints = [
        djmpc.RateBounds([-0.3, -np.inf], [0.3, np.inf]),
        djmpc.Polytope(u=Fu, y=Fy, upper=[1.0, 0.5]),
        djmpc.MeasuredDisturbance(1),
    ]
    controller, reference = (
        djmpc.MPC(ROBUST, COST + djmpc.InputMoveCost(0.02), constraints=constraints),
        djmpc.Reference(u, y),
    )
    problem.assert_equals(plan := controller.plan(PAST, reference))
    assert np.abs(moves.value[:, 0]).max() == pytest.approx(0.3)
    assert (mixed.value - [1.0, 0.5]).max() == pytest.approx(0, abs=1e-7)
    np.testing.assert_allclose(
        controller.step(controller.init(PAST), reference)[0], plan.u[0], atol=1e-9
    )


@pytest.mark.parametrize("linear", [None, 30.0])
def test_a_start_100_times_outside_a_soft_bound(linear):
    bound = np.abs(SYSTEM.C @ STATE).max() / 100
    problem, slack = Literal(PAST, **SIZES).model(SYSTEM, STATE), cp.Variable((8, 3), nonneg=True)
    problem.tracking(1.0, 0.1, 0, 0).bound(problem.u_future, -0.01, 0.01)
    problem.constraints.append(cp.abs(problem.y_future) <= bound + slack)
    problem.cost += 50 * cp.sum_squares(slack) + (linear or 0) * cp.sum(slack)
    soft = djmpc.Soft(djmpc.OutputBounds(-bound, bound), 50, linear=linear)
    controller = djmpc.MPC(NOMINAL, COST, constraints=[djmpc.InputBounds(-0.01, 0.01), soft])
    problem.assert_equals(plan := controller.plan(PAST, djmpc.Reference()))
    run = djmpc.simulate(SYSTEM.plant, controller, djmpc.Reference(), steps=40, past=PAST, x0=STATE)
    assert run.ok.all()
    np.testing.assert_allclose([plan.violation, run.violation[0]], slack.value.max(), rtol=1e-6)
    assert run.violation[0] > 90 * bound
    assert run.violation[-1] < 1e-12


def test_preview_acts_early_and_forecasts_may_differ_by_step():
    steps = np.outer(np.arange(20) >= 10, [0.5, -0.5])
    outputs, controller = SYSTEM.steady(steps.T).T, djmpc.MPC(NOMINAL, COST)

    def run(*signals, **options):
        return djmpc.simulate(
            SYSTEM.plant, controller, djmpc.Reference(*signals, **options), steps=20
        )

    early, late = run(steps, outputs), run(steps, outputs, preview=False)
    assert np.all(late.u[:10] == 0)
    assert np.flatnonzero(np.abs(early.u).max(axis=1) > 1e-12)[0] == 10 - 7
    assert early.cost(1.0, 0.1) < late.cost(1.0, 0.1)
    np.testing.assert_array_equal(late.y_reference, outputs)
    np.testing.assert_allclose(run(steps[:, None], outputs[:, None]).u, late.u, atol=1e-10)


def test_unreachable_and_changing_targets_end_at_the_best_equilibrium():
    S, targets = np.array([30.0, 10.0, 20.0]), np.array([[40.0, -1.0, 2.0], [-0.5, 0.3, 0.1]])
    controller = djmpc.MPC(
        NOMINAL, COST, constraints=[BOX], terminal=djmpc.ArtificialEquilibrium(S)
    )
    reference = djmpc.Reference(y=np.repeat(targets, 150, axis=0), preview=False)
    run = djmpc.simulate(SYSTEM.plant, controller, reference, steps=300)
    assert run.ok.all()
    for target, reached in zip(targets, np.asarray(run.u)[[149, 299]], strict=True):
        best = lsq_linear(
            np.sqrt(S)[:, None] * SYSTEM.steady(np.eye(2)), np.sqrt(S) * target, (-1, 1), "bvls"
        )
        np.testing.assert_allclose(reached, best.x, atol=1e-7)
    assert np.abs(run.u[149]).max() == pytest.approx(1)


def test_a_constant_disturbance_leaves_no_offset():
    system, target = (
        System(*map(np.asarray, jax.tree.leaves(djmpc.plants.four_tank()))),
        np.array([0.5, 0.2]),
    )
    data = system.log(np.random.default_rng(2), 400, noise=0.002)[0]

    def disturbed(x, u):
        x, y = system.plant.step(x, u)
        return x + 0.01, y - 0.3

    def offset(predictor):
        controller = djmpc.MPC(predictor, COST, terminal=djmpc.ArtificialEquilibrium(100.0))
        plant = djmpc.plants.NonlinearPlant(disturbed, states=4, inputs=2)
        return np.abs(
            djmpc.simulate(plant, controller, djmpc.Reference(y=target), steps=6000).y[-1] - target
        ).max()

    predictor = djmpc.RobustHankel(data, lag=4, horizon=30, **djmpc.robust_weights(0.002))
    assert offset(djmpc.OffsetFree(predictor)) < 1e-9 < 1e-2 < offset(predictor)


def test_a_measured_disturbance_passes_through_a_failed_solve():
    impossible = [djmpc.MeasuredDisturbance([0]), djmpc.Polytope(y=np.zeros((1, 3)), lower=1.0)]
    weather = np.c_[np.sin(np.arange(6)), np.zeros(6)]
    run = djmpc.simulate(
        SYSTEM.plant,
        djmpc.MPC(ROBUST, COST, constraints=impossible),
        djmpc.Reference(weather),
        steps=6,
    )
    assert not run.ok.any()
    np.testing.assert_array_equal(run.u, weather)


@pytest.mark.parametrize("artificial", [False, True])
def test_every_part_under_jit_vmap_and_grad(artificial):
    def loss(p):
        def one(x0):
            terminal = (
                djmpc.ArtificialEquilibrium(p["end"], 0.1)
                if artificial
                else djmpc.TerminalSet(p["end"], np.eye(15)[4:5], -0.05, 0.05)
            )
            constraints = [
                djmpc.RateBounds([-p["rate"], -np.inf], [p["rate"], np.inf]),
                djmpc.Soft(djmpc.Polytope(y=p["rows"], upper=0.1), p["price"], linear=p["linear"]),
                djmpc.MeasuredDisturbance(1),
            ]
            cost = COST + djmpc.InputMoveCost(p["move"])
            controller = djmpc.MPC(
                djmpc.OffsetFree(ROBUST), cost, constraints=constraints, terminal=terminal
            )
            run = djmpc.simulate(
                SYSTEM.plant, controller, djmpc.Reference(p["u"], p["y"]), steps=8, x0=x0
            )
            return jnp.where(run.ok.all(), jnp.sin(run.y).sum(), jnp.nan)

        return jax.vmap(one)(jnp.array([0.5, -1.0])).sum()

    rng = np.random.default_rng(4)
    point = {
        "end": 3.0,
        "rate": 0.1,
        "rows": rng.normal(size=(1, 3)),
        "price": 2.0,
        "linear": 0.5,
        "move": 0.1,
    }
    check_gradient(
        loss,
        point | {"u": 0.2 * rng.normal(size=(12, 2)), "y": rng.normal(size=(12, 3))},
        rng,
        forward=False,
        step=1e-5,
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: djmpc.Polytope(upper=1.0), "needs a matrix"),
        (lambda: djmpc.MPC(NOMINAL, COST, constraints=[djmpc.Polytope(y=np.eye(2))]), "3 columns"),
        (lambda: djmpc.MPC(NOMINAL, COST, constraints=[djmpc.MeasuredDisturbance(2)]), "below 2"),
        (lambda: djmpc.MPC(NOMINAL, COST, terminal=djmpc.TerminalSet(F=np.eye(3))), "10 entries"),
        (lambda: djmpc.Soft(djmpc.MeasuredDisturbance(0)), "takes bounds"),
        (lambda: djmpc.ArtificialEquilibrium(-1.0), "S must be positive semidefinite"),
        (
            lambda: djmpc.MPC(NOMINAL, COST).plan(PAST, djmpc.Reference(y=np.ones((3, 8)))),
            "a row a sample",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
