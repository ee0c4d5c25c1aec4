import cvxpy as cp
import jax
import numpy as np
import pytest

import djmpc
from tests.helpers import check_gradient, definite, random_system

RNG = np.random.default_rng(0)
SYSTEM, LAG = random_system(RNG, m=1, p=2), 4


def log(rng, samples, noise=0.0):
    u, x = rng.uniform(-1, 1, (samples, 1)), [rng.normal(size=3)]
    for row in u[:-1]:
        x.append(SYSTEM.A @ x[-1] + SYSTEM.B @ row)
    y = SYSTEM.respond(u, x[0])[0]
    return djmpc.Trajectory(u, y + noise * rng.uniform(-1, 1, y.shape)), np.array(x)


DATA, STATES = log(RNG, 40)


def test_it_equals_the_estimator_on_the_true_model():
    (A, B, C, D), rng = SYSTEM, np.random.default_rng(1)
    Q, P, (seen, truth) = definite(rng, 2), 0.1 * definite(rng, 3), log(rng, 12, noise=0.5)
    upper = np.array([np.inf, truth[:, 1].max() - 0.2, np.inf])
    settings = {"lag": LAG, "Q": Q, "P": P, "discount": 0.8, "upper": upper}
    halves = [DATA[:20], DATA[20:]], [STATES[:20], STATES[20:]]
    found = djmpc.MovingHorizonEstimator(*halves, **settings).estimate(seen, x0=0.3)
    known, pressure = {0: np.full(3, 0.3)}, []
    for t in range(LAG, 12):
        x, u, y = cp.Variable((LAG + 1, 3)), *(np.asarray(s[t - LAG : t]) for s in (seen.u, seen.y))
        cost = 0.8**LAG * cp.quad_form(x[0] - known[t - LAG], P)
        for k in range(LAG):
            cost += 0.8 ** (LAG - 1 - k) * cp.quad_form(C @ x[k] + D @ u[k] - y[k], Q)
        constraints = [x[1:] == x[:-1] @ A.T + u @ B.T, x[:, 1] <= upper[1]]
        cp.Problem(cp.Minimize(cost), constraints).solve(
            cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
        )
        known = dict(enumerate(x.value, t - LAG)) | known
        pressure.append(constraints[1].dual_value.max())
    assert found.ok.all()
    assert max(pressure) > 0.01
    np.testing.assert_allclose(found.x, [known[t] for t in range(LAG, 12)], atol=1e-6)


def test_the_error_vanishes_beside_a_controller_and_with_an_offset(tmp_path):
    controller = djmpc.MPC(djmpc.SPC(DATA, lag=2, horizon=4), djmpc.QuadraticCost(1.0, 0.1))
    estimator = djmpc.MovingHorizonEstimator(DATA, STATES + 5, lag=LAG, affine=True)
    djmpc.save(estimator.attach(controller), tmp_path / "c")
    both, (past, states) = djmpc.load(tmp_path / "c"), log(RNG, LAG + 1)
    reference = djmpc.Reference(y=[1.0, 0.0])
    run = djmpc.simulate(SYSTEM.plant, both, reference, steps=40, past=past[:-1], x0=states[-1])
    truth = [SYSTEM.respond(run.u[:t], states[-1])[1] + 5 for t in range(40)]
    error = np.abs(run.details["estimate"] - np.array(truth)).max(axis=1)
    assert run.details["estimate_ok"].all()
    assert error[-1] < 1e-12 < 1e-5 < error[0]


def test_its_gradient_and_a_lost_sample():
    seen, truth = log(np.random.default_rng(2), 14, noise=0.1)

    def estimate(point):
        estimator = djmpc.MovingHorizonEstimator(DATA, point["x"], lag=LAG, P=point["P"])
        return estimator.estimate(djmpc.Trajectory(seen.u, point["y"]))

    point = {"x": STATES, "P": 0.5, "y": np.array(seen.y)}
    check_gradient(lambda p: ((estimate(p).x - truth[LAG:]) ** 2).sum(), point, RNG, forward=False)
    point["y"][6] = np.nan
    found = jax.jit(estimate)(point)
    assert found.ok.all()
    assert np.abs(found.x - truth[LAG:]).max() < 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": STATES[1:]}, "a row a sample"),
        ({"lag": 25}, "does not span"),
        ({"lag": 40}, "too few samples"),
        ({"discount": 1.5}, "must lie in"),
        ({"lower": [0.0, 1.0]}, "one a channel"),
        ({"P": -1.0}, "semidefinite"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        djmpc.MovingHorizonEstimator(**{"data": DATA, "states": STATES, "lag": LAG} | options)
