"""The manual's three parts, and others that a user might write, wherever a controller goes."""

import re
from pathlib import Path

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc import parts
from djmpc.parts import Product, Range, Terms
from djmpc.predictors.regression import LeastSquaresPredictor
from tests.deploy.embedded.compiled import Compiled, needs_compiler
from tests.helpers import check_gradient, compilations, random_system
from tests.literal import Literal, flat

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
IMPORTS, *EXAMPLES = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)[:4]
MANUAL = {"__name__": __name__}
exec("\n".join([IMPORTS, *EXAMPLES]), MANUAL)
Ridge, OutputMoves, Acceleration = map(MANUAL.get, ["Ridge", "OutputMoves", "Acceleration"])

M, P, LAG, HORIZON = 2, 3, 2, 4
RNG = np.random.default_rng(11)
SYSTEM = random_system(RNG, n=3, m=M, p=P)
DATA = SYSTEM.log(RNG, 60, noise=0.02)[0]
PAST, STATE = SYSTEM.log(RNG, LAG, amplitude=0.1)
MODEL = djmpc.StateSpace(SYSTEM.plant, lag=LAG, horizon=HORIZON)
U = np.array([0.8, -0.6])
Y = SYSTEM.steady(U)
REFERENCE = djmpc.Reference(U, Y)
TRACKING = djmpc.QuadraticCost(1.0, 0.1)
VALUES = {"ridge": 0.05, "moves": 0.7, "limit": 0.15}


def build(values, data=DATA):
    return djmpc.MPC(
        Ridge(data, lag=LAG, horizon=HORIZON, weight=values["ridge"]),
        TRACKING + OutputMoves(values["moves"]),
        constraints=Acceleration(-values["limit"], values["limit"]),
    )


def run(controller, steps=8):
    return djmpc.simulate(SYSTEM.plant, controller, REFERENCE, steps=steps, past=PAST, x0=STATE)


def literal(past):
    problem = Literal(past, LAG, HORIZON).tracking(1.0, 0.1, U, Y)
    Hu, Hy = problem.matrices(DATA)
    known, wanted = np.split(np.vstack([Hu, Hy]), [len(Hu) + LAG * P])
    padded = np.vstack([known.T, VALUES["ridge"] ** 0.5 * np.eye(len(known))])
    gain = np.linalg.lstsq(padded, np.pad(wanted.T, ((0, len(known)), (0, 0))))[0].T
    u, y = problem.u, problem.y
    problem.constraints.append(flat(y[LAG:]) == gain @ cp.hstack([flat(u), flat(y[:LAG])]))
    problem.weigh(y[LAG:] - y[LAG - 1 : -1], VALUES["moves"])
    return problem.bound(u[2:] - 2 * u[1:-1] + u[:-2], -VALUES["limit"], VALUES["limit"])


def test_each_example_is_short_and_keeps_the_contract():
    assert all(len(example.splitlines()) < 25 for example in EXAMPLES)
    controller = build(VALUES)
    for part in (controller.predictor, controller.cost, *controller.constraints):
        parts.check(part, controller.sizes)


@pytest.mark.parametrize("backend", ["c", "jax"])
def test_the_loop_solves_the_literal_problem_at_each_step(backend):
    with djmpc.use_backend(backend):
        found = run(build(VALUES))
    u, y = np.vstack([PAST.u, found.u]), np.vstack([PAST.y, found.y])
    assert np.abs(np.diff(u, 2, axis=0)).max() == pytest.approx(VALUES["limit"])
    for t in range(4):
        expected = literal(djmpc.Trajectory(u[t : t + LAG], y[t : t + LAG])).solve()
        np.testing.assert_allclose(found.u[t], expected.u_future.value[0], atol=1e-6)


def test_a_batch_equals_its_members_and_a_bad_one_fails_alone():
    batch = {name: np.full(4, value) for name, value in VALUES.items()}
    batch["ridge"][1] = batch["moves"][2] = batch["limit"][3] = np.nan
    runs = jax.jit(jax.vmap(lambda values: run(build(values))))(batch)
    np.testing.assert_allclose(runs.u[0], run(build(VALUES)).u, atol=1e-9)
    np.testing.assert_array_equal(runs.ok.any(axis=1), [True, False, False, False])
    assert np.isfinite(runs.u).all()


def test_gradients_meet_central_differences():
    def loss(point):
        return run(build(point, djmpc.Trajectory(DATA.u, point["y"]))).cost(1.0, 0.1)

    check_gradient(loss, VALUES | {"y": np.asarray(DATA.y)}, np.random.default_rng(0))


def test_the_linear_loop_is_where_a_long_run_settles():
    controller = build(VALUES)
    loop = djmpc.closed_loop(controller, SYSTEM.plant)
    assert loop.stable
    np.testing.assert_allclose(loop.offset(REFERENCE), run(controller, 300).y[-1] - Y, atol=1e-8)


class Band(parts.Bounds):
    """|rows (y - reference) + offset| ≤ width."""

    rows: np.ndarray
    offset: float

    def __init__(self, rows, offset, width):
        self.rows = rows
        self.offset = offset
        self.lower = -width
        self.upper = width

    def channels(self, sizes):
        return len(self.rows)

    def value(self, signals):
        error = jnp.einsum("ij,kjs->kis", self.rows, signals.y_future - signals.y_reference)
        return error + self.offset * signals.one[None, None]


BAND = Band(np.array([[1.0, -1.0, 0.5]]), 0.05, 0.02)


@needs_compiler
def test_exported_c_runs_the_same_loop_and_takes_new_bounds(tmp_path):
    def with_limit(limit):
        controller = build(VALUES | {"limit": limit})
        return controller.replace(constraints=[*controller.constraints, djmpc.Soft(BAND, 5.0)])

    with Compiled(with_limit(0.15), tmp_path) as compiled:
        assert "LAW_ACCELERATION = 0" in (tmp_path / "law.h").read_text()
        for limit in (0.15, 0.1):
            expected = run(with_limit(limit))
            assert expected.violation.max() > 1e-3
            compiled.init(PAST)
            assert compiled.set_bounds(0, M * [-limit], M * [limit]) == 0
            for u, y in zip(expected.u, expected.y, strict=True):
                np.testing.assert_allclose(compiled.step(U, Y), u, atol=1e-8)
                compiled.observe(u, y)


def test_floats_and_numpy_arrays_have_gradients_and_compile_once():
    def planned(moves, offset):
        band = Band(np.array([[1.0, -1.0, 0.5]]), offset, 0.02)
        return djmpc.MPC(MODEL, TRACKING + OutputMoves(moves), constraints=band)

    def cost(controller):
        return controller.plan(PAST, REFERENCE).cost

    gradient = eqx.filter_grad(cost)(planned(0.7, 0.05))
    cost(planned(0.7, 0.05))
    with compilations() as events:
        above, below = (np.asarray(cost(planned(0.7 + step, 0.05))) for step in (1e-5, -1e-5))
    assert not events
    np.testing.assert_allclose(gradient.cost.costs[1].weight, (above - below) / 2e-5, rtol=1e-6)
    assert gradient.constraints[0].offset != 0
    parts.check(BAND, MODEL.sizes)


def test_float64_fields_leave_a_float32_controller_in_float32():
    single = djmpc.Trajectory(DATA.u.astype("float32"), DATA.y.astype("float32"))
    controller = build(VALUES, single).replace(constraints=BAND)
    found = controller.plan(PAST, REFERENCE)
    assert found.ok
    assert found.u.dtype == np.float32
    expected = build(VALUES).replace(constraints=BAND).plan(PAST, REFERENCE)
    np.testing.assert_allclose(found.u, expected.u, atol=1e-3)


class Fuel(parts.Cost):
    """Σ weight |u[channel]|."""

    weight: float
    channel: int = eqx.field(static=True)
    strictly_convex = False

    def variables(self, sizes):
        return sizes.horizon

    def terms(self, signals, own):
        u = signals.u_future[:, self.channel]
        above = [Range.of(own - u, lower=0.0), Range.of(own + u, lower=0.0)]
        return Terms([Product(self.weight * own.sum(axis=0), signals.one)], above)


class Halfway(parts.Cost):
    """Moves every cost's target halfway to zero."""

    def retarget(self, signals):
        return signals._replace(y_target=signals.y_target / 2)

    def terms(self, signals, own):
        return Terms()


class Budget(parts.Constraint):
    total: float

    def terms(self, signals, own):
        return Terms(ranges=[Range.of(signals.u_future.sum(axis=(0, 1)), upper=self.total)])


def test_a_sum_forwards_the_variables_and_the_targets_of_its_costs():
    cost = Fuel(0.3, 0) + TRACKING + (Halfway() + Fuel(2.0, 1))
    controller = djmpc.MPC(MODEL, cost, constraints=Budget(0.2))
    assert isinstance(controller.solver, djmpc.Proximal)
    problem = Literal(PAST, LAG, HORIZON).model(SYSTEM, STATE).tracking(1.0, 0.1, U, Y / 2)
    problem.cost += cp.sum(cp.abs(problem.u_future) @ np.array([0.3, 2.0]))
    problem.constraints.append(cp.sum(problem.u_future) <= 0.2)
    problem.assert_equals(controller.plan(PAST, REFERENCE))


def test_a_sum_forwards_the_parameters_of_its_costs():
    class Supplied(Halfway):
        def parameters(self, sizes):
            return [0, 1]

    assert (TRACKING + Supplied()).parameters(MODEL.sizes) == [0, 1]


def test_a_terminal_design_continues_the_manual_s_cost_and_refuses_what_it_cannot():
    def value(horizon, terminal=None):
        model = djmpc.StateSpace(SYSTEM.plant, lag=LAG, horizon=horizon)
        controller = djmpc.MPC(model, TRACKING + OutputMoves(0.7), terminal=terminal)
        return controller.plan(PAST, djmpc.Reference()).cost

    controller = djmpc.MPC(MODEL, TRACKING + OutputMoves(0.7), constraints=Acceleration(-1, 1))
    terminal = djmpc.design_terminal(controller, REFERENCE)
    np.testing.assert_allclose(value(HORIZON, djmpc.TerminalSet(terminal.P)), value(60), rtol=1e-8)
    for change, message in [
        ({"cost": TRACKING + Fuel(1.0, 0)}, "variables or constraints of its own"),
        ({"constraints": BAND}, "cannot take Band"),
        ({"constraints": Budget(1.0)}, "cannot take Budget"),
    ]:
        with pytest.raises(ValueError, match=message):
            djmpc.design_terminal(controller.replace(**change))


def test_saving_refuses_a_part_of_one_s_own(tmp_path):
    with pytest.raises(ValueError, match="Ridge is code of your own"):
        djmpc.save(build(VALUES), tmp_path / "controller")


def test_the_predictor_of_the_first_release_s_manual_still_works():
    class Optimistic(LeastSquaresPredictor):
        weight: jax.Array

        def __init__(self, data, *, lag, horizon, weight):
            super().__init__(data, lag=lag, horizon=horizon)
            self.weight = jnp.asarray(weight)

        def prediction(self):
            fit = self.fit()
            return fit.prediction(spread=jnp.eye(len(fit.gain)) / jnp.sqrt(self.weight))

    own = djmpc.MPC(Optimistic(DATA, lag=LAG, horizon=HORIZON, weight=1e9), TRACKING)
    problem = Literal(PAST, LAG, HORIZON).spc(DATA).tracking(1.0, 0.1, U, Y)
    problem.assert_equals(own.plan(PAST, REFERENCE))
