"""Every predictor with every terminal ingredient, kind of constraint and solver.

Compiling each would take over an hour. So each controller is constructed and condensed as usual,
and its QP is padded to a size that many share before the solver gets it.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import djmpc
from djmpc.problem.condensing import condense
from djmpc.problem.formulation import parts_of
from djmpc.solvers.interface import Affine, ParametricQP
from tests.helpers import System

RNG = np.random.default_rng(0)
SYSTEM = System(np.array([[0.7]]), np.array([[0.5, 0.3]]), np.eye(1), np.array([[0.2, 0.1]]))
DATA, (PAST, X) = SYSTEM.log(RNG, 26)[0], SYSTEM.log(RNG, 2, amplitude=0.0)
SIZES, U = {"lag": 1, "horizon": 5}, np.array([0.2, 0.1])
WEIGHTS, Y = SIZES | {"lambda_alpha": 1e-6, "lambda_sigma": 1e5}, SYSTEM.steady(U)
COST, REFERENCE = djmpc.QuadraticCost(1.0, 0.01), djmpc.Reference(U, Y)
EQUATION = djmpc.ARX([[[0.2, 0.1, 0.0]], [[0.36, 0.23, 0.7]]])
"""That of SYSTEM."""

PREDICTORS = {
    "StateSpace": lambda: djmpc.StateSpace(SYSTEM.plant, **SIZES),
    "NominalHankel": lambda: djmpc.NominalHankel(DATA, **SIZES),
    "SPC": lambda: djmpc.SPC(DATA, **SIZES),
    "RobustHankel": lambda: djmpc.RobustHankel(DATA, **WEIGHTS),
    "DeePC": lambda: djmpc.DeePC(DATA, **WEIGHTS),
    "LowRankHankel": lambda: djmpc.LowRankHankel(DATA, order=1, **WEIGHTS),
    "ProjectedHankel": lambda: djmpc.ProjectedHankel(DATA, lambda_alpha=1e5, **SIZES),
    "GammaDDPC": lambda: djmpc.GammaDDPC(DATA, beta_2=1e-6, beta_3=1e5, **SIZES),
    "SignalMatrix": lambda: djmpc.SignalMatrix(DATA, noise_std=1e-6, **SIZES),
    "FinalControlError": lambda: djmpc.FinalControlError(DATA, **SIZES),
    "StochasticHankel": lambda: djmpc.StochasticHankel(DATA, **SIZES),
    "SparseHankel": lambda: djmpc.SparseHankel(DATA, lambda_alpha=1e-5, lambda_sigma=1e5, **SIZES),
    "Segmented": lambda: djmpc.Segmented(djmpc.SPC(DATA, lag=1, horizon=1), horizon=5),
    "Rescaled": lambda: djmpc.Rescaled(djmpc.SPC(DATA, **SIZES), 0.0, 2.0),
    "OffsetFree": lambda: djmpc.OffsetFree(djmpc.SPC(DATA, **SIZES)),
    "ARX": lambda: djmpc.Segmented(EQUATION, horizon=5),
    "NoiseModel": lambda: djmpc.Segmented(
        djmpc.NoiseModel(EQUATION, noise=0.1, load=0.1, memory=0), horizon=5
    ),
    "Increments": lambda: djmpc.Increments(DATA, lag=2, horizon=5),
}
TERMINALS = {
    "none": lambda controller: None,
    "TerminalEquality": lambda controller: djmpc.TerminalEquality(),
    "ArtificialEquilibrium": lambda controller: djmpc.ArtificialEquilibrium(10.0, 0.1),
    "TerminalSet": lambda controller: djmpc.design_terminal(controller, REFERENCE),
}
EARLY = np.r_[0.1, np.full(4, np.inf)]
# Each with the amount by which a plan passes it. All of them bind.
CONSTRAINTS = {
    "InputBounds": (djmpc.InputBounds(-0.4, 0.4), lambda u, y: u.max() - 0.4),
    "OutputBounds": (djmpc.OutputBounds(-1.0, EARLY), lambda u, y: y[0, 0] - 0.1),
    "RateBounds": (
        djmpc.RateBounds(-0.4, 0.4),
        lambda u, y: np.abs(np.diff(u, axis=0, prepend=0)).max() - 0.4,
    ),
    "Polytope": (
        djmpc.Polytope(u=[[1.0, 1.0]], y=[[1.0]], upper=1.0),
        lambda u, y: (u.sum(1) + y[:, 0]).max() - 1,
    ),
    "Soft": (
        djmpc.Soft(djmpc.OutputBounds(-1.0, EARLY), 1.0, linear=10.0),
        lambda u, y: y[0, 0] - 0.1,
    ),
    "MeasuredDisturbance": (
        djmpc.MeasuredDisturbance(1),
        lambda u, y: np.abs(u[:, 1] - U[1]).max(),
    ),
    "MoveBlocks": (djmpc.MoveBlocks([1, 2, 2]), lambda u, y: np.abs(u[2::2] - u[1::2]).max()),
}
SOLVERS = {
    name: getattr(djmpc, name)() for name in ("ActiveSet", "OSQP", "Proximal", "DualProximal")
}
REFUSED = {
    ("SparseHankel", "ActiveSet"): "has a 1-norm",
    ("SparseHankel", "Proximal"): "has a 1-norm",
    ("OffsetFree", "TerminalSet"): "cannot follow OffsetFree",
    ("NoiseModel", "TerminalSet"): "integral action",
    ("Increments", "TerminalSet"): "integral action",
}


@eqx.filter_jit
def condensed(prediction, sizes, parts):
    problem = condense(prediction, sizes, parts)
    signals, window = problem.signals, (PAST.u[-sizes.lag :], PAST.y[-sizes.lag :])
    planned = jnp.concatenate([signals.u_future, signals.y_future], axis=1)
    qp = problem.qp(planned.reshape(-1, len(signals.one)), 1)
    return qp, problem.layout.parameter(window, REFERENCE), problem.status


def padded(qp, theta):
    """Fold θ in, and add variables, rows and equalities that change nothing."""
    qp, theta = jax.tree.map(np.asarray, (qp, theta))
    size = 32 if len(qp.hessian) <= 32 else 64

    def rows(affine, count):
        of_x, more = affine.of_x, count - len(affine.of_x)
        offset = np.pad(affine.of_theta @ theta, (0, more))[:, None]
        # Folding hides the size of the terms, by which a solver tells rounding from a conflict.
        offset[np.abs(offset) < 1e-15] = 0
        return Affine(np.pad(of_x, ((0, more), (0, size - of_x.shape[1]))), offset)

    free = np.full(2 * size - len(qp.lower), np.inf)
    return ParametricQP(
        block_diag(qp.hessian, np.eye(size - len(qp.hessian))),
        np.pad(qp.linear @ theta, (0, size - len(qp.hessian)))[:, None],
        rows(qp.rows, 2 * size),
        np.r_[qp.lower, -free],
        np.r_[qp.upper, free],
        rows(qp.equalities, size // 2),
        rows(qp.outputs, 15),
        1,
        one_norm=qp.one_norm,
    )


@eqx.filter_jit
def solve(solver, qp):
    factors, start = solver.factorise(qp)
    return solver.solve(factors, jnp.ones(1), start)[0]


def test_the_table_has_every_predictor():
    kind = djmpc.predictors.interface.Predictor
    exported = (getattr(djmpc, name) for name in djmpc.__all__)
    assert {c.__name__ for c in exported if isinstance(c, type) and issubclass(c, kind)} == set(
        PREDICTORS
    )


def plans(name):
    """Yield the choices and the plan of each combination, after checking those that are refused."""
    predictor = PREDICTORS[name]()
    base = djmpc.MPC(predictor, COST, constraints=djmpc.InputBounds(-2.0, 2.0))
    prediction = eqx.filter_jit(type(predictor).prediction)(predictor)
    for ending, design in TERMINALS.items():
        if (name, ending) in REFUSED:
            with pytest.raises(ValueError, match=REFUSED[name, ending]):
                design(base)
            continue
        terminal = design(base)
        for kind, method in itertools.product(CONSTRAINTS, SOLVERS):
            changes = {
                "constraints": CONSTRAINTS[kind][0],
                "terminal": terminal,
                "solver": SOLVERS[method],
            }
            if (name, method) in REFUSED:
                with pytest.raises(ValueError, match=REFUSED[name, method]):
                    base.replace(**changes)
                continue
            controller = base.replace(**changes)
            qp, theta, status = condensed(prediction, controller.sizes, parts_of(controller))
            solution = solve(controller.solver, padded(qp, theta))
            assert solution.ok, (ending, kind, method, solution.status)
            assert status == djmpc.Status.solved
            yield (ending, kind, method), np.reshape(solution.x, (5, 3))


@pytest.fixture(scope="module")
def model_based():
    return dict(plans("StateSpace"))


@pytest.mark.parametrize("name", PREDICTORS)
def test_each_combination_works_or_is_refused(name, model_based):
    for (ending, kind, method), plan in plans(name):
        u, y, where = plan[:, :2], plan[:, 2:], f"{ending}, {kind}, {method}"
        np.testing.assert_allclose(y, SYSTEM.respond(u, X)[0], atol=1e-4, err_msg=where)
        assert abs(CONSTRAINTS[kind][1](u, y)) < 1e-6, where
        if ending == "TerminalEquality":
            np.testing.assert_allclose(plan[-1], np.r_[U, Y], atol=1e-6, err_msg=where)
        # These have a window that is a row longer, and so are their terminal equalities.
        if name not in ("OffsetFree", "NoiseModel", "Increments") or ending == "none":
            np.testing.assert_allclose(
                plan, model_based[ending, kind, "ActiveSet"], atol=2e-3, err_msg=where
            )
