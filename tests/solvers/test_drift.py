"""The warm-started solver, which keeps its factorisation from sample to sample."""

import daqp
import jax
import numpy as np

import djmpc
from tests.planted import KINDS, Planted, family, planted

SOLVER = djmpc.ActiveSet()


def test_no_drift_over_100_000_changing_problems():
    rng = np.random.default_rng(0)
    P, _, G, lower, upper, x = planted(rng, "dependent", condition=1e4)
    lower, upper = (
        lower - 1e-2 * np.linalg.norm(G, axis=1),
        upper + 1e-2 * np.linalg.norm(G, axis=1),
    )
    qs = -(x + 3 * rng.normal(size=(100_000, 8))) @ P
    factors, start = SOLVER.factorise(family(P, G, lower, upper))
    _, solutions = jax.lax.scan(lambda warm, q: SOLVER.solve(factors, q, warm)[::-1], start, qs)
    assert solutions.ok.all()
    assert solutions.iterations.mean() > 3
    for i in range(999, 100_000, 1000):
        expected = daqp.solve(
            P, qs[i], G, np.minimum(upper, 1e30), np.maximum(lower, -1e30), primal_tol=1e-12
        )[0]
        np.testing.assert_allclose(solutions.x[i], expected, atol=1e-8)


def test_a_damaged_factorisation_is_noticed_and_replaced():
    P, q, G, lower, upper, x = planted(np.random.default_rng(1))
    factors, start = SOLVER.factorise(family(P, G, lower, upper))
    solve = jax.jit(lambda start: SOLVER.solve(factors, q, start))
    warm = solve(start)[1]
    assert solve(warm)[0].iterations == 0
    for damage in (1 + 1e-6, np.nan):
        solution, _ = solve(warm._replace(basis=warm.basis * damage))
        assert solution.ok
        assert solution.iterations > 0
        np.testing.assert_allclose(solution.x, x, atol=1e-11)


def test_the_loop_solver_reports_no_wrong_optimum():
    """It has no refinement, so at high condition numbers it may only be flagged."""

    @jax.jit
    @jax.vmap
    def solve(P, q, G, lower, upper):
        factors, start = SOLVER.factorise(family(P, G, lower, upper))
        return SOLVER.solve(factors, q, start)[0]

    for seed, kind in enumerate(KINDS):
        for condition, least in ((1e3, 1), (1e6, 0.99), (1e10, 0)):
            rng = np.random.default_rng(seed)
            members = [planted(rng, kind, condition=condition) for _ in range(200)]
            problems = Planted(*map(np.array, zip(*members, strict=True)))
            solutions = solve(*problems.problem)
            ok = np.asarray(solutions.ok)
            assert ok.mean() == 0 if kind == "infeasible" else ok.mean() >= least, (kind, condition)
            np.testing.assert_allclose(solutions.x[ok], problems.x[ok], rtol=0, atol=1e-4)
