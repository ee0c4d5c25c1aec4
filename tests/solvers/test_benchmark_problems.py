"""Published problems: Maros and Mészáros's against their optima, the MPC ones against DAQP."""

import daqp
import numpy as np
import pytest

import djmpc
from tests.helpers import SHARED, needs_shared_data, shared_qp

pytestmark = needs_shared_data
DEFINITE = {
    "DUAL1": 3.5012966e-02,
    "DUALC1": 6.1552508e03,
    "HS118": 6.6482045e02,
    "HS21": -9.9960000e01,
    "HS268": 0,
    "HS35MOD": 2.5e-01,
    "QPCBLEND": -7.8425409e-03,
}
SINGULAR = {"CVXQP1_S": 1.1590718e04, "HS51": 0, "LOTSCHD": 2.3984159e03, "QAFIRO": -1.5907818}
WALKING = [f"{robot}{i}" for robot in ("LIPMWALK", "WHLIPBAL") for i in (0, 4, 10, 15)]


@pytest.mark.parametrize("name", [*DEFINITE, *SINGULAR, *WALKING])
@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [(djmpc.ActiveSet(), 1e-6), (djmpc.OSQP(), 1e-4)],
    ids=["ActiveSet", "OSQP"],
)
def test_optimum(name, solver, tolerance):
    problem, constant = shared_qp(next((SHARED / "qp").glob(f"{name}.*")))
    P, q, G, lower, upper = problem
    solution = djmpc.solve_qp(*problem, solver=solver)
    if name in SINGULAR and isinstance(solver, djmpc.ActiveSet):
        assert solution.status == djmpc.Status.not_convex
        return
    assert solution.ok, solution.status
    x, optimum = np.asarray(solution.x), (DEFINITE | SINGULAR).get(name)
    if optimum is None:
        theirs, optimum, flag, _ = daqp.solve(
            P, q, G, upper, np.full(len(G), -1e30), primal_tol=1e-10
        )
        assert flag == 1
        np.testing.assert_allclose(x, theirs, atol=tolerance * np.abs(theirs).max())
    value = x @ P @ x / 2 + q @ x + constant
    assert value == pytest.approx(optimum, rel=tolerance, abs=tolerance * (optimum == 0))
    assert np.maximum(lower - G @ x, G @ x - upper).max() <= tolerance
