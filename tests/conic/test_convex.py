"""A controller's problem in CVXPY, with terms added, against the literal problem."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import djmpc
from tests.helpers import random_system
from tests.literal import Literal, flat

SIZES = {"lag": 2, "horizon": 4}
RNG = np.random.default_rng(8)
SYSTEM = random_system(RNG, n=3, m=2, p=3)
OFFSET = np.array([5.0, -3.0, 20.0])
DATA, PAST = (SYSTEM.log(RNG, samples, noise=0.05, offset=OFFSET)[0] for samples in (50, 2))
Y = SYSTEM.steady([0.5, -0.6]) + OFFSET
COST, BOX, TARGET = (
    djmpc.QuadraticCost(2.0, 0.1),
    djmpc.InputBounds(-0.5, 0.6),
    djmpc.Reference(y=Y),
)
WEIGHTS = {"lambda_alpha": 0.3, "lambda_sigma": 20.0}
ROBUST = djmpc.MPC(djmpc.RobustHankel(DATA, **SIZES, **WEIGHTS, affine=True), COST, constraints=BOX)


def tracking():
    problem = Literal(PAST, **SIZES).tracking(2.0, 0.1, 0.0, Y)
    return problem.bound(problem.u_future, -0.5, 0.6)


def test_added_terms_on_every_named_variable():
    def cost(v):
        moves = v.u[0] - v.u_past[-1]
        worst = cp.max(cp.abs(v.y - v.y_reference))
        return 0.4 * cp.norm(v.alpha) + cp.norm1(moves) + worst + cp.norm(v.sigma[-1])

    controller = djmpc.ConvexMPC(ROBUST, cost=cost, constraints=lambda v: cp.norm(v.u[1]) <= 0.3)
    plan = controller.plan(PAST, TARGET)
    problem = tracking().robust(DATA, **WEIGHTS, affine=True)
    problem.cost += 0.4 * cp.norm(problem.alpha) + cp.norm1(problem.u[2] - problem.u[1])
    problem.cost += cp.max(cp.abs(problem.y_future - np.tile(Y, (4, 1))))
    problem.cost += cp.norm(problem.sigma[-1])
    problem.constraints.append(cp.norm(problem.u_future[1]) <= 0.3)
    problem.assert_equals(plan, 1e-4)
    assert np.linalg.norm(plan.u[1]) == pytest.approx(0.3, abs=1e-6)
    np.testing.assert_allclose(controller.variables.alpha.value, problem.alpha.value, atol=1e-4)
    np.testing.assert_allclose(controller.variables.sigma.value, problem.sigma.value, atol=1e-4)
    assert controller.problem.is_dcp()


def test_an_unsquared_projection_beside_one_norms():
    problem = tracking()
    Hu, Hy = problem.matrices(DATA)
    outside = np.linalg.svd(np.vstack([Hu, Hy[:6]]))[2][len(Hu) + 6 :]
    sigma = cp.Variable((2, 3))
    problem.lemma(DATA, slack=cp.vstack([sigma, np.zeros((4, 3))]))
    problem.cost += 0.1 * cp.norm1(problem.alpha) + 3 * cp.norm1(flat(sigma))
    problem.cost += 0.2 * cp.norm(outside @ problem.alpha)

    predictor = djmpc.DeePC(DATA, **SIZES, lambda_sparse=0.1, lambda_sigma=3.0, sigma_norm=1)
    base = djmpc.MPC(predictor, COST, constraints=BOX)
    controller = djmpc.ConvexMPC(base, cost=lambda v: 0.2 * cp.norm(outside @ v.alpha))
    problem.assert_equals(controller.plan(PAST, TARGET), 1e-4)


CLEAN = SYSTEM.log(RNG, 50)[0]
PREDICTORS = {
    "nominal": lambda: djmpc.NominalHankel(CLEAN, **SIZES),
    "projected": lambda: djmpc.ProjectedHankel(DATA, **SIZES, lambda_alpha=3.0, affine=True),
    "wrapped": lambda: djmpc.OffsetFree(djmpc.SPC(CLEAN, **SIZES)),
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_without_added_terms_a_batch_of_loops_is_the_mpc_s(name):
    constraints = [BOX, djmpc.Soft(djmpc.OutputBounds(-np.inf, 0.1), 5.0)]
    mpc = djmpc.MPC(PREDICTORS[name](), COST, constraints=constraints, steps_per_solve=2)
    rest = djmpc.Trajectory(np.zeros((3, 2)), np.zeros((3, 3)))

    def runs(controller):
        def run(y):
            return djmpc.simulate(
                SYSTEM.plant, controller, djmpc.Reference(y=y), steps=8, past=rest
            )

        return jax.vmap(run)(np.random.default_rng(0).normal(size=(2, 8, 3)))

    found, expected = runs(djmpc.ConvexMPC(mpc)), runs(mpc)
    assert found.ok.all()
    np.testing.assert_allclose(found.u, expected.u, atol=1e-4)
    np.testing.assert_allclose(found.violation, expected.violation, atol=1e-4)


def test_an_infeasible_term_is_a_status_with_the_usual_fallback():
    controller = djmpc.ConvexMPC(ROBUST, constraints=lambda v: [v.u >= 1])
    u, _, info = controller.step(controller.init(PAST), TARGET)
    assert info.status == djmpc.Status.infeasible
    np.testing.assert_allclose(u, np.clip(PAST.u[-1], -0.5, 0.6))
    assert not controller.plan(PAST, TARGET).ok


def test_mistakes_are_refused_with_their_cause(tmp_path):
    for given, message in [
        ({"cost": lambda v: -cp.norm(v.alpha)}, "knows to be convex"),
        ({"cost": lambda v: cp.abs(v.u)}, "one number"),
        ({"constraints": lambda v: [cp.norm(v.u[0]) >= 1]}, "knows to be convex"),
        ({"cost": 3.0}, "functions of the variables"),
    ]:
        with pytest.raises(ValueError, match=message):
            djmpc.ConvexMPC(ROBUST, **given)
    with pytest.raises(AttributeError, match=r"has no rho\. It has u, y,.* alpha, sigma"):
        djmpc.ConvexMPC(ROBUST, cost=lambda v: cp.norm(v.rho))
    controller = djmpc.ConvexMPC(ROBUST, cost=lambda v: cp.norm(v.alpha))
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda y: controller.plan(PAST, djmpc.Reference(y=y)).cost)(Y)
    with pytest.raises(ValueError, match="none that can change"):
        controller.plan(PAST, djmpc.Reference(y=Y, u_max=0.1))
    with pytest.raises(ValueError, match="code of your own"):
        djmpc.save(controller, tmp_path / "mine.zip")
