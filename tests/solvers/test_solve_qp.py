import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import djmpc
from djmpc import Status
from tests.helpers import central_difference, check_gradient
from tests.planted import KINDS, Planted, planted

solve_many = jax.jit(jax.vmap(djmpc.solve_qp))


def batch(rng, kind, count, **options):
    members = [planted(rng, kind, **options) for _ in range(count)]
    return Planted(*map(np.array, zip(*members, strict=True)))


@pytest.mark.parametrize("condition", [1, 1e5, 1e10])
@pytest.mark.parametrize("kind", KINDS)
def test_planted_solutions(kind, condition):
    problems = batch(np.random.default_rng(KINDS.index(kind)), kind, 200, condition=condition)
    solutions = solve_many(*problems.problem)
    if kind == "infeasible":
        assert np.all(solutions.status == Status.infeasible)
        assert np.all(solutions.x == 0)
    else:
        assert np.all(solutions.ok)
        # Rounding q alone moves the solution by about condition · 1e-16.
        np.testing.assert_allclose(solutions.x, problems.x, rtol=0, atol=1e-12 + 1e-15 * condition)


@given(st.integers(0, 2**32 - 1))
def test_agrees_with_daqp_on_random_problems(seed):
    rng = np.random.default_rng(seed)
    P, _, G, *_ = planted(rng)
    q, centre, width = rng.normal(size=8), 0.5 * rng.normal(size=14), rng.uniform(0.1, 1.5, 14)
    G = G / np.linalg.norm(G, axis=1, keepdims=True)
    x, _, flag, _ = daqp.solve(P, q, G, centre + width, centre - width, primal_tol=1e-12)
    solution = djmpc.solve_qp(P, q, G, centre - width, centre + width)
    assert solution.status == (Status.solved if flag > 0 else Status.infeasible)
    if flag > 0:
        np.testing.assert_allclose(solution.x, x, atol=1e-9)


def test_needs_no_more_iterations_than_daqp():
    problems = batch(np.random.default_rng(0), "plain", 200)
    theirs = 0
    for P, q, G, lower, upper in zip(*problems.problem, strict=True):
        theirs += daqp.solve(P, q, G, np.minimum(upper, 1e30), np.maximum(lower, -1e30))[3][
            "iterations"
        ]
    assert solve_many(*problems.problem).iterations.sum() <= theirs


def test_derivatives_in_every_argument():
    rng = np.random.default_rng(2)
    P, q, G, lower, upper, _ = planted(rng)
    point = {
        "P": P,
        "q": q,
        "G": G,
        "lower": np.maximum(lower, -1e3),
        "upper": np.minimum(upper, 1e3),
    }
    check_gradient(lambda a: jnp.sin(djmpc.solve_qp(**a).x).sum(), point, rng, step=1e-9)


def test_second_derivative():
    rng = np.random.default_rng(3)
    P, q, G, lower, upper, _ = planted(rng)
    change = 0.1 * rng.normal(size=G.shape) * np.abs(G)
    slope = jax.jit(
        jax.grad(
            lambda t: jnp.sum(djmpc.solve_qp(P + t * P @ P, q, G + t * change, lower, upper).x)
        )
    )
    np.testing.assert_allclose(
        jax.grad(slope)(0.0), central_difference(slope, 0.0, 1.0, 1e-7), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("G", "lower", "upper", "expected"),
    [
        (np.zeros((0, 2)), -np.inf, np.inf, -np.eye(2)),
        ([[1.0, 1.0]], -np.inf, np.inf, -np.eye(2)),
        ([[1.0, 1.0]], 0.0, 0.0, 0.5 - np.eye(2)),
        ([[1.0, 1.0], [2.0, 2.0]], 0.0, 0.0, 0.5 - np.eye(2)),
    ],
    ids=["no rows", "infinite bounds", "an equality that is met unasked", "a repeated equality"],
)
def test_value_and_jacobian_in_special_cases(G, lower, upper, expected):
    def solve(q):
        return (djmpc.solve_qp(np.eye(2), q, G, lower, upper).x,) * 2

    for q in (np.zeros(2), np.array([1.0, -3.0])):
        jacobian, x = jax.jacrev(solve, has_aux=True)(q)
        np.testing.assert_allclose(jacobian, expected, atol=1e-14)
        np.testing.assert_allclose(x, expected @ q, atol=1e-14)


def test_a_zero_row_with_a_rounded_zero_bound_is_feasible():
    assert djmpc.solve_qp([[1.0]], [0.0], [[0.0]], -np.inf, -1e-17).ok
    assert djmpc.solve_qp([[1.0]], [5.0], [[0.0]], -np.inf, -1e-9).status == Status.infeasible


def test_iteration_cap_says_so():
    solution = djmpc.solve_qp(
        *planted(np.random.default_rng(0)).problem, solver=djmpc.ActiveSet(max_iterations=1)
    )
    assert solution.status == Status.iteration_limit
    assert "max_iterations" in Status[solution.status]


def test_failures_in_a_batch_stay_apart_and_keep_the_gradient_finite():
    good = planted(np.random.default_rng(4))
    members = [
        good,
        planted(np.random.default_rng(5), "infeasible"),
        good._replace(q=good.q * np.nan),
        good._replace(P=0 * good.P),
        good._replace(lower=good.upper + 1),
    ]
    P, *rest = Planted(*map(np.array, zip(*members, strict=True))).problem

    def total(weight):
        solutions = solve_many(P + weight * (np.eye(8) * (P != 0)), *rest)
        return solutions.x.sum(), solutions

    gradient, solutions = jax.grad(total, has_aux=True)(0.0)
    names = ["solved", "infeasible", "not_finite", "not_convex", "invalid_bounds"]
    assert all((solutions.status == getattr(Status, name))[i] for i, name in enumerate(names))
    np.testing.assert_allclose(solutions.x[0], good.x, atol=1e-12)
    np.testing.assert_allclose(
        gradient, central_difference(lambda w: total(w)[0], 0.0, 1.0), rtol=1e-5
    )


def test_float32_is_accurate_or_flagged():
    rng = np.random.default_rng(6)
    for condition, least in ((1e2, 1.0), (1e9, 0.0)):
        problems = batch(rng, "plain", 200, condition=condition)
        rounded = [array.astype(np.float32) for array in problems.problem]
        solutions, exact = solve_many(*rounded), solve_many(*(a.astype(float) for a in rounded))
        assert solutions.x.dtype == np.float32
        assert np.isfinite(solutions.x).all()
        assert solutions.ok.mean() >= least
        errors = np.abs(np.asarray(solutions.x) - np.asarray(exact.x)).max(axis=1)
        assert np.all(errors[np.asarray(solutions.ok & exact.ok)] < 1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": np.diag([1.0, -1.0])}, "P has the negative eigenvalue"),
        ({"q": [np.nan, 0]}, "q holds NaN"),
        ({"G": np.ones((2, 3))}, r"must have \(n, n\)"),
        ({"lower": [0, 2]}, r"lower = 2 and upper = 1 at index \[1\]"),
        ({"upper": [1, 1, 1]}, "each of the 2 rows"),
    ],
)
def test_bad_input(change, message):
    problem = {"P": np.eye(2), "q": np.ones(2), "G": np.eye(2), "lower": 0, "upper": 1}
    with pytest.raises(ValueError, match=message):
        djmpc.solve_qp(**problem | change)
