"""What every predictor must do, and the literal problem that each one stands for."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc.predictors.arx import as_coefficients
from tests.helpers import check_gradient, random_system
from tests.literal import Literal, flat, hankel

LAG, HORIZON, M, P, ORDER = 2, 4, 1, 2, 3
SIZES = {"lag": LAG, "horizon": HORIZON}
RNG = np.random.default_rng(30)
SYSTEM = random_system(RNG, n=ORDER, m=M, p=P)
CLEAN, NOISY, (PAST, STATE) = (
    SYSTEM.log(RNG, 40)[0],
    SYSTEM.log(RNG, 40, noise=0.1)[0],
    SYSTEM.log(RNG, 2),
)
Q, R, U, Y, LIMIT = np.array([[2.0, 0.3], [0.3, 1.0]]), 0.05, 0.1, SYSTEM.steady([0.9]), 0.6

# Each takes the data, a weight on what the data do not explain, and the slack's weight.
PREDICTORS = {
    "robust": lambda d, a, s, **k: djmpc.RobustHankel(
        d, lambda_alpha=a, lambda_sigma=s, **SIZES, **k
    ),
    "spc": lambda d, a, s, **k: djmpc.SPC(d, **SIZES, **k),
    "projected": lambda d, a, s, **k: djmpc.ProjectedHankel(d, lambda_alpha=a, **SIZES, **k),
    "gamma": lambda d, a, s, **k: djmpc.GammaDDPC(d, beta_2=a, beta_3=s, **SIZES, **k),
    "causal": lambda d, a, s, **k: djmpc.GammaDDPC(
        d, beta_2=a, beta_3=s, causal=True, **SIZES, **k
    ),
    "fce": lambda d, a, s, **k: djmpc.FinalControlError(d, **SIZES, **k),
    "smm": lambda d, a, s, **k: djmpc.SignalMatrix(d, noise_std=a / 10, **SIZES, **k),
    "low rank": lambda d, a, s, **k: djmpc.LowRankHankel(
        d, order=ORDER, lambda_alpha=a, lambda_sigma=s, **SIZES, **k
    ),
    "segmented": lambda d, a, s, **k: djmpc.Segmented(
        djmpc.RobustHankel(d, lag=LAG, horizon=2, lambda_alpha=a, lambda_sigma=s, **k),
        horizon=HORIZON,
    ),
    "deepc": lambda d, a, s, **k: djmpc.DeePC(d, lambda_alpha=a, lambda_sigma=s, **SIZES, **k),
    "l1 alpha": lambda d, a, s, **k: djmpc.SparseHankel(
        d, lambda_alpha=a, lambda_sigma=s, **SIZES, **k
    ),
    "l1 sigma": lambda d, a, s, **k: djmpc.SparseHankel(
        d, lambda_alpha=a, lambda_sigma=s, alpha_norm=2, sigma_norm=1, **SIZES, **k
    ),
}


def arx(data):
    fitted = djmpc.SPC(data, lag=LAG, horizon=1)
    return djmpc.ARX(as_coefficients(fitted.prediction().gain, fitted.sizes))


# These regularise nothing, so `test_process_predictors.py` compares their predictions with NumPy.
MODELS = {
    "arx": lambda d, a, s: djmpc.Segmented(arx(d), horizon=HORIZON),
    "noise model": lambda d, a, s: djmpc.Segmented(
        djmpc.NoiseModel(djmpc.SPC(d, lag=LAG, horizon=1), noise=s, load=a, memory=2),
        horizon=HORIZON,
    ),
    "increments": lambda d, a, s: djmpc.Increments(d, lag=LAG + 1, horizon=HORIZON),
}
LONG_PAST, LONG_STATE = SYSTEM.log(np.random.default_rng(31), 5)


def plan(predictor, past=PAST):
    controller = djmpc.MPC(
        predictor, djmpc.QuadraticCost(Q, R), constraints=[djmpc.InputBounds(-LIMIT, LIMIT)]
    )
    return controller.plan(past, djmpc.Reference(U, Y))


def literal(name, a, s, affine):
    problem = Literal(PAST, **SIZES)
    problem.tracking(Q, R, U, Y).bound(problem.u_future, -LIMIT, LIMIT)
    u, y, (Hu, Hy) = flat(problem.u), flat(problem.y), problem.matrices(NOISY)
    ones, (Up, Uf), (Yp, Yf) = (
        np.ones((int(affine), Hu.shape[1])),
        np.split(Hu, [LAG * M]),
        np.split(Hy, [LAG * P]),
    )
    one = [np.ones(1)] * affine
    if name == "robust":
        problem.robust(NOISY, a, s, affine=affine)
    elif name == "spc":
        problem.spc(NOISY, affine=affine)
    elif name == "projected":
        Z = np.vstack([ones, Hu, Yp])
        alpha = problem.lemma(NOISY, affine=affine).alpha
        problem.cost += a * cp.sum_squares(alpha - np.linalg.pinv(Z) @ Z @ alpha)
    elif name in ("gamma", "causal"):
        L = np.linalg.qr(np.vstack([ones, Up, Yp, Uf, Yf]).T)[1].T
        i, j, gamma = len(L) - len(Uf) - len(Yf), len(L) - len(Yf), cp.Variable(len(L))
        ahead, other = np.zeros_like(L), cp.Variable(len(L))
        if name == "causal":
            ahead[j:, i:j] = L[j:, i:j] * np.kron(1 - np.tri(HORIZON), np.ones((P, M)))
        w = cp.hstack([*one, u[: len(Up)], y[: len(Yp)], u[len(Up) :], y[len(Yp) :]])
        problem.constraints.append(w == (L - ahead) @ gamma + ahead @ other)
        problem.cost += a * cp.sum_squares(gamma[i:j]) + s * (
            cp.sum_squares(gamma[j:]) + cp.sum_squares(other)
        )
    elif name == "smm":
        Ue, columns = np.vstack([ones, Hu]), Hu.shape[1]
        weight = (LAG + HORIZON + HORIZON * columns / len(Ue)) * (a / 10) ** 2
        alpha, multiplier = cp.Variable(columns), cp.Variable(len(Ue))
        problem.constraints += [
            weight * alpha + Yp.T @ (Yp @ alpha - y[: len(Yp)]) + Ue.T @ multiplier == 0,
            Ue @ alpha == cp.hstack([*one, u]),
            Yf @ alpha == y[len(Yp) :],
        ]
    elif name == "fce":
        Z = np.vstack(
            [hankel(NOISY.u, LAG + 1), hankel(NOISY.y[:-1], LAG), np.ones((int(affine), 40 - LAG))]
        )
        theta = np.asarray(NOISY.y)[LAG:].T @ np.linalg.pinv(Z)
        errors = np.asarray(NOISY.y)[LAG:].T - theta @ Z
        covariance = np.kron(errors @ errors.T / (Z.shape[1] - len(Z)), np.linalg.inv(Z @ Z.T))
        wanted = np.vstack([PAST.y, np.tile(Y, (HORIZON, 1))])

        def regressor(k, outputs):
            return cp.hstack([flat(problem.u[k : k + LAG + 1]), flat(outputs[k : k + LAG]), *one])

        problem.constraints += [
            problem.y[LAG + k] == theta @ regressor(k, problem.y) for k in range(HORIZON)
        ]
        for direction in np.linalg.cholesky(covariance).T:  # The variance, one direction at a time.
            change = [np.zeros(P)] * LAG
            for k in range(HORIZON):
                carried = theta[:, (LAG + 1) * M :][:, : LAG * P] @ cp.hstack(change[-LAG:])
                change.append(carried + direction.reshape(theta.shape) @ regressor(k, wanted))
                problem.cost += cp.sum_squares(np.linalg.cholesky(Q).T @ change[-1])
    else:
        depth = LAG + 2 if name == "segmented" else LAG + HORIZON
        H = np.vstack(
            [np.ones((int(affine), 41 - depth)), hankel(NOISY.u, depth), hankel(NOISY.y, depth)]
        )
        if name == "low rank":
            left = np.linalg.svd(H)[0][:, : affine + depth * M + ORDER]
            H = left @ left.T @ H
        for k in range(0, LAG + HORIZON - depth + 1, 2):
            alpha, sigma = cp.Variable(H.shape[1]), cp.Variable((depth, P))
            w = cp.hstack(
                [*one, flat(problem.u[k : k + depth]), flat(problem.y[k : k + depth] + sigma)]
            )
            problem.constraints += [w == H @ alpha] + [sigma[LAG:] == 0] * (name == "deepc")
            problem.cost += a * (cp.norm1 if name == "l1 alpha" else cp.sum_squares)(alpha)
            problem.cost += s * (cp.norm1 if name == "l1 sigma" else cp.sum_squares)(flat(sigma))
    return problem


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("name", PREDICTORS)
def test_equals_its_literal_problem(name, affine):
    literal(name, 0.3, 2.0, affine).assert_equals(
        plan(PREDICTORS[name](NOISY, 0.3, 2.0, affine=affine))
    )


@pytest.mark.parametrize("name", PREDICTORS)
def test_without_noise_it_is_model_based_mpc(name):
    weights = (1e-6, 1e3 if name == "l1 sigma" else 1e6) if name.startswith("l1") else (1e-9, 1e9)
    predictor, u = PREDICTORS[name](CLEAN, *weights, affine=False), RNG.normal(size=(HORIZON, M))
    np.testing.assert_allclose(predictor.predict(PAST, u), SYSTEM.respond(u, STATE)[0], atol=1e-7)
    problem = Literal(PAST, **SIZES).model(SYSTEM, STATE).tracking(Q, R, U, Y)
    problem.bound(problem.u_future, -LIMIT, LIMIT).assert_equals(
        plan(predictor), 1e-4 if name.startswith("l1") else 1e-6
    )
    assert np.abs(problem.u_future.value).max() == pytest.approx(LIMIT)


@pytest.mark.parametrize("name", PREDICTORS)
def test_gradient_in_the_data_under_jit_and_vmap(name):
    def loss(p):
        def one(y):
            found = plan(
                PREDICTORS[name](djmpc.Trajectory(NOISY.u, y), p["weights"][0], p["weights"][1])
            )
            return jnp.sin(found.y).sum() + found.cost

        return jax.vmap(one)(p["y"]).sum()

    def flattened(p):
        return loss({"weights": p["all"][:2], "y": p["all"][2:].reshape(1, 40, P)})

    check_gradient(
        flattened,
        {"all": np.r_[0.3, 2.0, NOISY.y.ravel()]},
        np.random.default_rng(0),
        forward=False,
    )


@pytest.mark.parametrize("name", MODELS)
def test_without_noise_a_fitted_model_is_model_based_mpc(name):
    problem = Literal(LONG_PAST[-LAG:], **SIZES).model(SYSTEM, LONG_STATE).tracking(Q, R, U, Y)
    problem.bound(problem.u_future, -LIMIT, LIMIT)
    problem.assert_equals(plan(MODELS[name](CLEAN, 0.3, 2.0), LONG_PAST))


@pytest.mark.parametrize("name", MODELS)
def test_gradient_of_a_fitted_model_under_jit_and_vmap(name):
    def one(y):
        found = plan(MODELS[name](djmpc.Trajectory(NOISY.u, y), 0.3, 2.0), LONG_PAST)
        return jnp.sin(found.y).sum() + found.cost

    def loss(point):
        return jax.vmap(one)(point["y"]).sum()

    check_gradient(loss, {"y": np.asarray(NOISY.y)[None]}, np.random.default_rng(0), forward=False)


def test_known_equivalences():
    def inputs(name, a, s):
        return plan(PREDICTORS[name](NOISY, a, s, affine=False)).u

    assert np.abs(inputs("projected", 0.01, 1.0) - inputs("spc", 1.0, 1.0)).max() > 1e-2
    np.testing.assert_allclose(inputs("projected", 1e9, 1.0), inputs("spc", 1.0, 1.0), atol=1e-7)
    np.testing.assert_allclose(inputs("gamma", 0.0, 0.3), inputs("projected", 0.3, 1.0), atol=1e-10)
    np.testing.assert_allclose(inputs("gamma", 0.3, 0.3), inputs("robust", 0.3, 1e12), atol=1e-8)
    gain = PREDICTORS["causal"](NOISY, 1.0, 1.0).prediction().gain
    np.testing.assert_allclose(gain[:P, 2 + LAG : 1 + LAG + HORIZON], 0, atol=1e-12)


def test_refusals():
    with pytest.raises(ValueError, match="fixed quadratic regulariser"):
        djmpc.OffsetFree(PREDICTORS["fce"](NOISY, 1, 1, affine=False))
    with pytest.raises(ValueError, match="OSQP"):
        djmpc.MPC(
            PREDICTORS["l1 alpha"](NOISY, 1.0, 1.0, affine=False),
            djmpc.QuadraticCost(1, 1),
            solver=djmpc.ActiveSet(),
        )
    with pytest.raises(ValueError, match="multiple of"):
        djmpc.Segmented(PREDICTORS["spc"](NOISY, 1, 1, affine=False), horizon=6)


def test_the_smoothed_derivative_leaks_through_saturation():
    def first_input(target, solver, limit):
        bounds = [djmpc.InputBounds(-limit, limit)]
        controller = djmpc.MPC(
            djmpc.StateSpace(SYSTEM.plant, **SIZES),
            djmpc.QuadraticCost(Q, R),
            constraints=bounds,
            solver=solver,
        )
        return controller.plan(PAST, djmpc.Reference(y=target * Y)).u[0, 0]

    slope = eqx.filter_jit(jax.value_and_grad(first_input))
    exact, free, leaky = (
        slope(jnp.array(5.0), djmpc.ActiveSet(smoothing=s), jnp.array(limit))
        for s, limit in ((0, LIMIT), (0, np.inf), (0.1, LIMIT))
    )
    assert exact[0] == leaky[0]
    assert 0 <= LIMIT - abs(exact[0]) < 1e-14  # A bound is never passed, but met only to rounding.
    assert (exact[1], leaky[1]) == (pytest.approx(0, abs=1e-12), pytest.approx(0.1 * free[1]))
    solver = djmpc.ActiveSet(smoothing=0.1)
    assert jax.grad(lambda q: djmpc.solve_qp([[2.0]], q[None], [[1.0]], 0, 1, solver=solver).x[0])(
        -9.0
    ) == pytest.approx(-0.05)
