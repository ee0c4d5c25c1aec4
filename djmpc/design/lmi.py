"""Solve problems with linear matrix inequalities, through CVXPY."""

import warnings
from typing import Any

from djmpc.extras import optional

_STEP_FRACTIONS = (0.99, 0.9)
"""Tried in turn. Clarabel can stall near the cone's edge; shorter steps stay clear of it."""


def import_cvxpy(purpose: str) -> Any:
    """Import CVXPY, or say that `purpose` needs it."""
    return optional("cvxpy", "lmi", purpose)


def solve_lmi(problem: Any, **options: Any) -> bool:
    """Solve a CVXPY problem, and return whether it was solved to full accuracy."""
    cp = import_cvxpy("A design by LMI")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        for fraction in _STEP_FRACTIONS:
            try:
                # A reused solver would keep its first scaling, and make the result depend on
                # earlier solves.
                problem.solve(
                    solver=cp.CLARABEL, warm_start=False, max_step_fraction=fraction, **options
                )
            except cp.SolverError:
                continue
            if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
                return problem.status == cp.OPTIMAL
    return False
