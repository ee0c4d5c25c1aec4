"""`ARX`, `NoiseModel` and `Increments`, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc.studies.parameters import Parameters
from tests.helpers import check_gradient, random_system

M, P, LAG, MEMORY, HORIZON = 3, 2, 2, 4, 4
RNG = np.random.default_rng(5)
COEFFICIENTS = RNG.normal(size=(LAG + 1, P, M + P)) * np.r_[np.ones(M), np.full(P, 0.2)]
COEFFICIENTS[0, :, M:] = 0
CENTRE = RNG.uniform(1, 2, M + P)
MODEL = djmpc.ARX(COEFFICIENTS, centre=CENTRE)
NOISE, LOAD, DRIFT = np.array([0.3, 2.0]), np.array([0.2, 0.05, 0.4]), np.array([0.1, 0.3])
PAST = djmpc.Trajectory(RNG.normal(size=(9, M)), RNG.normal(size=(9, P)))
FUTURE = RNG.normal(size=(HORIZON, M))

SYSTEM = random_system(RNG, n=4, m=M, p=P, radius=0.6)
LOG = SYSTEM.log(RNG, 200, noise=0.02, offset=3.0)[0]
COST = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(2.0)
REFERENCE = djmpc.Reference(y=[0.5, -0.3])


def equation(signals):
    """Return the model's outputs for the last row of (u, y)."""
    newest_first = signals[::-1] - CENTRE
    return CENTRE[M:] + sum(COEFFICIENTS[k] @ newest_first[k] for k in range(LAG + 1))


def last_errors(count):
    signals = np.hstack([PAST.u, PAST.y])
    rows = range(len(signals) - count, len(signals))
    return np.array([signals[t, M:] - equation(signals[: t + 1]) for t in rows])


def forecast(**settings):
    corrected = djmpc.NoiseModel(MODEL, noise=NOISE, **{"memory": MEMORY} | settings)
    return (corrected.predict(PAST, FUTURE[:1]) - MODEL.predict(PAST, FUTURE[:1]))[0]


def chained(model=MODEL, load=LOAD):
    corrected = djmpc.NoiseModel(model, noise=NOISE, load=load, drift=DRIFT, memory=MEMORY)
    return djmpc.Segmented(corrected, horizon=HORIZON)


def wrong_model(data=None):
    """Return SYSTEM's equation, by Cayley and Hamilton, with gains that are a fifth too high."""
    A, B, C, D = SYSTEM
    poles = np.poly(A)
    markov = [D] + [C @ np.linalg.matrix_power(A, k) @ B for k in range(len(A))]
    of_u = [sum(poles[j] * markov[k - j] for j in range(k + 1)) for k in range(len(poles))]
    of_y = np.multiply.outer(np.r_[0, -poles[1:]], np.eye(P))
    return djmpc.ARX(np.concatenate([1.2 * np.array(of_u), of_y], axis=2), data=data)


CONTROLLERS = {
    "NoiseModel": lambda: djmpc.MPC(chained(wrong_model(LOG)), COST),
    "NoiseModel without data": lambda: djmpc.MPC(chained(wrong_model()), COST),
    "Increments": lambda: djmpc.MPC(djmpc.Increments(LOG, lag=4, horizon=HORIZON), COST),
}


def test_arx_runs_its_difference_equation():
    signals = np.hstack([PAST.u, PAST.y])
    for u in FUTURE:
        signals = np.vstack([signals, np.r_[u, np.zeros(P)]])
        signals[-1, M:] = equation(signals)
    found = djmpc.Segmented(MODEL, horizon=HORIZON).predict(PAST, FUTURE)
    np.testing.assert_allclose(found, signals[-HORIZON:, M:], atol=1e-12)


def test_the_forecast_is_that_of_generalised_least_squares():
    # The errors in the window and the next one, as maps from independent steps of size one.
    count = MEMORY + 2
    walk = np.tri(count + LAG)
    of_loads = sum(
        np.kron(walk[LAG - k :][:count], COEFFICIENTS[k, :, :M] * LOAD) for k in range(LAG + 1)
    )
    of_drift = np.kron(np.tri(count), np.diag(DRIFT))
    of_noise = np.kron(np.eye(count), np.diag(NOISE))
    covariance = sum(part @ part.T for part in (of_loads, of_drift, of_noise))

    weight = np.linalg.inv(covariance[:-P, :-P])
    errors = last_errors(count - 1).ravel()
    ones = np.tile(np.eye(P), (count - 1, 1))
    constant = np.linalg.solve(ones.T @ weight @ ones, ones.T @ weight @ errors)
    expected = constant + covariance[-P:, :-P] @ weight @ (errors - ones @ constant)
    np.testing.assert_allclose(forecast(load=LOAD, drift=DRIFT), expected, atol=1e-10)


def test_the_forecast_lies_between_the_mean_error_and_the_last():
    errors = last_errors(MEMORY + 1)
    np.testing.assert_allclose(forecast(), errors.mean(axis=0), atol=1e-10)
    np.testing.assert_allclose(forecast(drift=1e6), errors[-1], atol=1e-9)
    np.testing.assert_allclose(forecast(load=LOAD, memory=0), errors[-1], atol=1e-10)


def test_the_forecast_leaves_the_response_to_the_inputs():
    def response(predictor):
        return predictor.predict(PAST, FUTURE) - predictor.predict(PAST, 0 * FUTURE)

    expected = response(djmpc.Segmented(MODEL, horizon=HORIZON))
    np.testing.assert_allclose(response(chained()), expected, atol=1e-10)


def test_the_gradient_in_the_load():
    def loss(point):
        return jnp.sin(chained(load=point["load"]).predict(PAST, FUTURE)).sum()

    check_gradient(loss, {"load": LOAD}, np.random.default_rng(0), forward=False)


def test_a_short_past_is_extended_by_its_first_row():
    controller = CONTROLLERS["NoiseModel"]()
    short = PAST[-2:]
    rows = np.r_[np.zeros(controller.sizes.lag - 1, int), 1]
    padded = djmpc.Trajectory(short.u[rows], short.y[rows])

    def inputs(past):
        run = djmpc.simulate(SYSTEM.plant, controller, REFERENCE, steps=3, past=past)
        first = djmpc.RealTime(controller, past, REFERENCE).step()
        return np.vstack([controller.plan(past, REFERENCE).u, run.u, first])

    np.testing.assert_allclose(inputs(short), inputs(padded), atol=1e-12, equal_nan=False)
    assert djmpc.Rescaled(controller.predictor, 0.0, 2.0).shortest_past == 1
    for other in (MODEL, CONTROLLERS["Increments"]().predictor):
        with pytest.raises(ValueError, match="at least lag"):
            djmpc.MPC(other, COST).plan(PAST[-1:], REFERENCE)


def test_increments_are_least_squares_on_each_experiments_differences():
    def regressor(u, y):
        return np.r_[np.diff(u, axis=0).ravel(), np.diff(y, axis=0).ravel()]

    lag = 4
    logs = [LOG[:90], djmpc.Trajectory(LOG.u[120:] + 5, LOG.y[120:] - 9)]
    known, wanted = [], []
    for log in jax.tree.map(np.asarray, logs):
        for t in range(lag, len(log) - HORIZON + 1):
            known.append(regressor(log.u[t - lag : t + HORIZON], log.y[t - lag : t]))
            wanted.append((log.y[t : t + HORIZON] - log.y[t - 1]).ravel())
    gain = np.linalg.lstsq(np.array(known), np.array(wanted))[0]
    change = regressor(np.vstack([PAST.u[-lag:], FUTURE]), PAST.y[-lag:]) @ gain
    found = djmpc.Increments(logs, lag=lag, horizon=HORIZON).predict(PAST, FUTURE)
    np.testing.assert_allclose(found, PAST.y[-1:] + change.reshape(HORIZON, P), atol=1e-8)


def test_increments_are_exact_at_any_offset():
    rng = np.random.default_rng(1)
    log, _ = SYSTEM.log(rng, 80, offset=40.0)
    past, state = SYSTEM.log(rng, 3, offset=-7.0)
    whole = djmpc.Increments(log, lag=3, horizon=HORIZON)
    stepwise = djmpc.Segmented(djmpc.Increments(log, lag=3, horizon=1), horizon=HORIZON)
    expected = SYSTEM.respond(FUTURE, state)[0] - 7.0
    for predictor in (whole, stepwise):
        np.testing.assert_allclose(predictor.predict(past, FUTURE), expected, atol=1e-8)
    assert whole.logged()[0] is log


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_load_leaves_no_offset(name):
    controller = CONTROLLERS[name]()
    load = np.array([0.4, -0.2, 0.3])
    running = djmpc.RealTime(controller, PAST, REFERENCE)
    x = None
    for _ in range(400):
        u = running.step()
        (y,), x = SYSTEM.respond([u + load], x)
        running.observe(u, y)
    np.testing.assert_allclose(y, REFERENCE.y, atol=1e-6)
    loop = djmpc.closed_loop(controller, SYSTEM.plant)
    np.testing.assert_allclose(loop.offset(REFERENCE, load=load), 0, atol=1e-7)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_diagnose_finds_the_loop_stable(name):
    for plant in (SYSTEM.plant, None):
        report = djmpc.diagnose(CONTROLLERS[name](), REFERENCE, plant=plant)
        assert report.ok, str(report)


def test_diagnose_judges_an_arx_on_its_own_model():
    rescaled = djmpc.Rescaled(chained(wrong_model(LOG)), 0.0, np.r_[np.ones(M), np.full(P, 1.2)])
    controller = djmpc.MPC(rescaled, COST)
    own_model = SYSTEM.in_units(np.ones(M), np.full(P, 1.2 * 1.2)).plant
    expected = djmpc.closed_loop(controller, own_model).step_response(REFERENCE, steps=10)
    found = djmpc.diagnose(controller).loop.step_response(REFERENCE, steps=10)
    np.testing.assert_allclose(found.y, expected.y, atol=1e-7)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_saved_controller_plans_the_same(name, tmp_path):
    controller = CONTROLLERS[name]()
    djmpc.save(controller, tmp_path / "saved")
    found = djmpc.load(tmp_path / "saved").plan(PAST, REFERENCE)
    np.testing.assert_array_equal(found.u, controller.plan(PAST, REFERENCE).u)


@pytest.mark.parametrize("name", ["NoiseModel", "Increments"])
def test_an_exported_step_plans_the_same(name, tmp_path):
    controller = CONTROLLERS[name]()
    djmpc.export_step(controller, tmp_path / "step")
    step = jax.export.deserialize(bytearray((tmp_path / "step").read_bytes()))
    memory = np.zeros(step.in_avals[0].shape)
    for u, y in zip(PAST.u, PAST.y, strict=True):
        memory, found, ok = step.call(memory, u, y, np.zeros(M), REFERENCE.y)
    assert ok
    np.testing.assert_allclose(found, controller.plan(PAST, REFERENCE).u[0], atol=1e-8)


def test_tune_leaves_the_model_and_the_data():
    tuned = Parameters(chained(djmpc.ARX(COEFFICIENTS, centre=CENTRE, data=LOG)), None).domains
    assert [each.value.tolist() for each in tuned] == [list(NOISE), list(LOAD), list(DRIFT)]
    with pytest.raises(ValueError, match="nothing to tune"):
        Parameters(CONTROLLERS["Increments"]().predictor, None)


def test_a_bad_traced_load_is_a_status():
    def prediction(load):
        return djmpc.NoiseModel(MODEL, noise=NOISE, load=load, memory=MEMORY).prediction()

    for load in (-1.0, np.nan, np.inf):
        found = jax.jit(prediction)(load)
        assert found.status == djmpc.Status.invalid_weight
        assert np.isfinite(found.gain).all()


CONSTANT = djmpc.Trajectory(np.ones((200, M)), LOG.y)
REFUSALS = {
    "coefficients has shape": lambda: djmpc.ARX(COEFFICIENTS[0]),
    "lag of at least 1": lambda: djmpc.ARX(COEFFICIENTS[:1]),
    "depend on themselves": lambda: djmpc.ARX(COEFFICIENTS[::-1]),
    "coefficients": lambda: djmpc.ARX(np.nan * COEFFICIENTS),
    "centre": lambda: djmpc.ARX(COEFFICIENTS, centre=[1.0, 2.0]),
    "other numbers": lambda: djmpc.ARX(COEFFICIENTS, data=djmpc.Trajectory(LOG.y, LOG.u)),
    "horizon 1": lambda: djmpc.NoiseModel(chained(), noise=1.0),
    "needs a predictor": lambda: djmpc.NoiseModel(djmpc.OffsetFree(MODEL), noise=1.0),
    "noise": lambda: djmpc.NoiseModel(MODEL, noise=0.0),
    "load": lambda: djmpc.NoiseModel(MODEL, noise=1.0, load=DRIFT),
    "drift": lambda: djmpc.NoiseModel(MODEL, noise=1.0, drift=-1.0),
    "memory": lambda: djmpc.NoiseModel(MODEL, noise=1.0, memory=-1),
    "too large": lambda: djmpc.NoiseModel(MODEL, noise=1.0, memory=5000),
    "lag.*2": lambda: djmpc.Increments(LOG, lag=1, horizon=1),
    "too few samples": lambda: djmpc.Increments([LOG, LOG[:1]], lag=2, horizon=1),
    "never moves": lambda: djmpc.Increments(CONSTANT, lag=2, horizon=1),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_arguments_are_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
