"""One solve against the review's problems in CVXPY."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc import Status
from tests.helpers import definite, random_system
from tests.literal import Literal

SIZES = {"lag": 2, "horizon": 8}
WEIGHTS = {"lambda_alpha": 0.05, "lambda_sigma": 200.0}


@pytest.mark.parametrize(
    ("scheme", "affine", "terminal", "m", "p"),
    [
        ("nominal", False, True, 2, 3),
        ("nominal", True, False, 3, 2),
        ("robust", False, True, 3, 2),
        ("robust", True, False, 2, 3),
        ("spc", False, False, 2, 3),
        ("spc", True, True, 3, 2),
        ("model", False, True, 3, 2),
    ],
)
def test_plans_equal_the_literal_problem(scheme, affine, terminal, m, p):
    active = np.zeros(2)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        system = random_system(rng, m=m, p=p)
        noise, offset = 0.01 * (scheme in ("robust", "spc")), affine * rng.normal(size=p)
        data = system.log(rng, noise=noise, offset=offset)[0]
        past, x = system.log(rng, 4, noise=noise, offset=offset)
        Q, R, u = definite(rng, p), 0.05 * definite(rng, m), rng.uniform(-0.5, 0.5, m)
        y = system.steady(u) + offset

        def literal(data=data, past=past, system=system, x=x, ending=(u, y)):
            problem = Literal(past, **SIZES)
            {
                "nominal": lambda: problem.lemma(data, affine=affine),
                "robust": lambda: problem.robust(data, affine=affine, **WEIGHTS),
                "spc": lambda: problem.spc(data, affine=affine),
                "model": lambda: problem.model(system, x),
            }[scheme]()
            return problem.ends_at(*ending) if terminal else problem

        # Bounds around a feasible plan for another cost are feasible, and cut off the optimum.
        other = literal().tracking(0.01, 1.0, u + 0.3, y).solve()
        u_bounds = other.u_future.value.min(axis=0) - 0.05, other.u_future.value.max(axis=0) + 0.05
        y_bounds = (
            other.y_future.value - 0.15,
            np.where(np.arange(p) == 0, np.inf, other.y_future.value + 0.15),
        )
        expected = literal().tracking(Q, R, u, y)
        expected.bound(expected.u_future, *u_bounds).bound(expected.y_future, *y_bounds)

        predictor = {
            "nominal": eqx.Partial(djmpc.NominalHankel, data, affine=affine),
            "robust": eqx.Partial(djmpc.RobustHankel, data, affine=affine, **WEIGHTS),
            "spc": eqx.Partial(djmpc.SPC, data, affine=affine),
            "model": eqx.Partial(djmpc.StateSpace, system.plant),
        }[scheme](**SIZES)
        controller = djmpc.MPC(
            predictor,
            djmpc.QuadraticCost(Q, R),
            constraints=[djmpc.InputBounds(*u_bounds), djmpc.OutputBounds(*y_bounds)],
            terminal=djmpc.TerminalEquality() if terminal else None,
        )
        reference = djmpc.Reference(u, y)
        plan = controller.plan(past, reference)
        expected.assert_equals(plan)
        np.testing.assert_allclose(
            controller.step(controller.init(past), reference)[0], plan.u[0], atol=1e-9
        )
        for i, (values, bounds) in enumerate([(plan.u, u_bounds), (plan.y, y_bounds)]):
            active[i] += any(np.any(np.abs(np.asarray(values) - bound) < 1e-9) for bound in bounds)

        if scheme in ("robust", "nominal"):
            alpha, sigma = predictor.coefficients(past, plan)
            Hu, Hy = expected.matrices(data)
            np.testing.assert_allclose(Hu @ alpha, expected.u.value.ravel(), atol=1e-6)
            np.testing.assert_allclose(Hy @ alpha, (expected.y.value + sigma).ravel(), atol=1e-6)
        if scheme == "robust":
            np.testing.assert_allclose(alpha, expected.alpha.value, atol=1e-6)
            np.testing.assert_allclose(sigma, expected.sigma.value, atol=1e-6)
    assert np.all(active >= 2)


RNG = np.random.default_rng(10)
SYSTEM = random_system(RNG, feedthrough=0)
DATA, (PAST, STATE) = SYSTEM.log(RNG)[0], SYSTEM.log(RNG, 2)
NOMINAL, COST = djmpc.NominalHankel(DATA, **SIZES), djmpc.QuadraticCost(1.0, 0.01)
REFERENCE = djmpc.Reference([0.3, -0.2], SYSTEM.steady([0.3, -0.2]))
BOX = djmpc.InputBounds(-0.5, 0.5)


def value_and_gradient(constraints, terminal=None, past=PAST, reference=REFERENCE):
    def solve(weight):
        cost = djmpc.QuadraticCost(weight, 0.01)
        plan = djmpc.MPC(NOMINAL, cost, constraints=constraints, terminal=terminal).plan(
            past, reference
        )
        return jnp.sin(plan.u).sum(), plan

    gradient, plan = jax.jit(jax.grad(solve, has_aux=True))(1.0)
    assert plan.ok
    return np.r_[plan.u.ravel(), gradient]


def test_infinite_and_repeated_bounds_change_nothing():
    endless = djmpc.OutputBounds(-np.inf, np.inf)
    bounded = value_and_gradient([BOX])
    assert 0 <= 0.5 - np.abs(bounded[:-1]).max() < 1e-14
    np.testing.assert_allclose(value_and_gradient([BOX, BOX, endless]), bounded, atol=1e-9)
    for terminal in (None, djmpc.TerminalEquality()):
        expected = value_and_gradient([], terminal)
        np.testing.assert_allclose(value_and_gradient([endless], terminal), expected, atol=1e-9)


def test_zero_window_and_reference():
    zero = djmpc.Trajectory(np.zeros((2, 2)), np.zeros((2, 3)))
    assert np.all(value_and_gradient([BOX], past=zero, reference=djmpc.Reference()) == 0)


def test_an_output_that_no_input_can_reach_makes_the_problem_infeasible():
    first = SYSTEM.C @ STATE
    for margin, status in ((0, Status.solved), (1e-4, Status.infeasible)):
        upper = np.vstack([first - margin, np.full((7, 3), np.inf)])
        plan = djmpc.MPC(NOMINAL, COST, constraints=[djmpc.OutputBounds(-np.inf, upper)]).plan(
            PAST, REFERENCE
        )
        assert plan.status == status
        assert np.abs(plan.u).max() < 100


def test_terminal_equality_takes_a_rounded_equilibrium_but_not_a_wrong_one():
    controller = djmpc.MPC(NOMINAL, COST, terminal=djmpc.TerminalEquality())
    assert controller.plan(PAST, djmpc.Reference(REFERENCE.u, np.round(REFERENCE.y, 8))).ok
    wrong = controller.plan(PAST, djmpc.Reference(REFERENCE.u, REFERENCE.y + 1e-3))
    assert wrong.status == Status.infeasible
    np.testing.assert_array_equal(wrong.u, np.tile(PAST.u[-1], (8, 1)))
    np.testing.assert_allclose(wrong.y, SYSTEM.respond(wrong.u, STATE)[0], atol=1e-9)
    noisy = djmpc.Trajectory(PAST.u, PAST.y + 1e-3 * np.eye(2, 3))
    assert controller.plan(noisy, REFERENCE).status == Status.inconsistent_window


def test_traced_bad_values_give_statuses():
    def status(Q, R, weight, lower):
        predictor = djmpc.RobustHankel(DATA, lambda_alpha=weight, lambda_sigma=1.0, **SIZES)
        bounds = djmpc.InputBounds(lower, 1.0)
        plan = djmpc.MPC(predictor, djmpc.QuadraticCost(Q, R), constraints=[bounds]).plan(
            PAST, REFERENCE
        )
        return plan.status, plan.u

    good, indefinite = (np.eye(3), 1.0, 1.0, -1.0), np.ones((3, 3)) - 0.5 * np.eye(3)
    for index, value, expected in [
        (0, np.ones((3, 3)), Status.solved),
        (0, indefinite, Status.invalid_weight),
        (1, -1.0, Status.invalid_weight),
        (2, 0.0, Status.invalid_weight),
        (3, 2.0, Status.invalid_bounds),
        (3, np.nan, Status.invalid_bounds),
    ]:
        found, u = jax.jit(status)(*good[:index], value, *good[index + 1 :])
        assert found == expected
        assert np.isfinite(u).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: djmpc.QuadraticCost(np.diag([1.0, -1.0]), 1.0), "Q must be positive semidefinite"),
        (lambda: djmpc.QuadraticCost(1.0, [1e8, -1e-8]), "R must be positive semidefinite"),
        (lambda: djmpc.MPC(NOMINAL, djmpc.QuadraticCost(np.eye(2), 1.0)), "Q has shape"),
        (lambda: djmpc.InputBounds(1.0, -1.0), "lower = 1 and upper = -1"),
        (lambda: djmpc.OutputBounds(np.nan, 1.0), "lower = nan"),
        (
            lambda: djmpc.MPC(NOMINAL, COST, constraints=[djmpc.InputBounds([0, 0, 0], 1)]),
            "one a channel",
        ),
        (lambda: djmpc.MPC(NOMINAL, COST, constraints=[(0, 1)]), "InputBounds"),
        (
            lambda: djmpc.MPC(NOMINAL, COST, terminal=djmpc.TerminalEquality),
            r"TerminalEquality\(\)",
        ),
        (lambda: djmpc.MPC(NOMINAL, COST, steps_per_solve=9), "more than the horizon"),
        (
            lambda: djmpc.MPC(
                djmpc.StateSpace(SYSTEM.plant, lag=3, horizon=2),
                COST,
                terminal=djmpc.TerminalEquality(),
            ),
            "longer than the horizon",
        ),
        (lambda: djmpc.MPC(NOMINAL, COST).plan(PAST[:1], REFERENCE), "at least lag = 2"),
        (
            lambda: djmpc.MPC(NOMINAL, COST).init(djmpc.Trajectory(PAST.y, PAST.u)),
            "2 inputs and 3 outputs",
        ),
        (
            lambda: djmpc.MPC(NOMINAL, COST).plan(PAST, djmpc.Reference(y=[1, 2])),
            "Reference.y has shape",
        ),
        (
            lambda: djmpc.MPC(NOMINAL, COST, terminal=djmpc.TerminalEquality()).plan(
                PAST, djmpc.Reference(y=1)
            ),
            "needs the equilibrium input",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("horizon", [5, 6])
def test_a_plan_is_ok_only_if_it_meets_a_terminal_equality_that_leaves_little_room(horizon):
    """Few directions are free, so most bounds depend on each other up to the rounding."""
    tank = djmpc.plants.four_tank()
    rest = djmpc.Trajectory(np.zeros((2, 2)), np.zeros((2, 2)))

    def solve(weights, u):
        controller = djmpc.MPC(
            djmpc.StateSpace(tank, lag=2, horizon=horizon),
            djmpc.QuadraticCost(*weights),
            constraints=djmpc.InputBounds(-1.0, 1.0),
            terminal=djmpc.TerminalEquality(),
        )
        y = tank.steady_output(u)
        plan = controller.plan(rest, djmpc.Reference(u, y))
        return plan.status, abs(plan.y[-2:] - y[None]).max()

    rng = np.random.default_rng(0)
    targets = rng.uniform(-1, 1, (400, 2)) * 10 ** rng.uniform(-3, 0, (400, 1))
    status, miss = jax.jit(jax.vmap(solve))(10 ** rng.uniform(-2, 1, (400, 2)), targets)
    solved = np.asarray(status == djmpc.Status.solved)
    assert 0.1 < solved.mean() < 0.9
    assert miss[solved].max() < 1e-9
    assert np.all(solved | (status == djmpc.Status.infeasible))
