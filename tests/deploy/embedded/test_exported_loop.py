"""Exported C against `RealTime`. Each closes its own loop, with the same plant and trouble."""

import warnings

import jax
import numpy as np
import pytest

import djmpc
from tests.deploy.embedded.compiled import INIT, Compiled, code, needs_compiler
from tests.helpers import System, random_system
from tests.test_combinations import (
    CONSTRAINTS,
    COST,
    PAST,
    PREDICTORS,
    SYSTEM,
    TERMINALS,
    U,
    Y,
)

pytestmark = needs_compiler

BOX = djmpc.InputBounds(-2.0, 2.0)
SOLVED = code(djmpc.Status.solved)
NOISY = random_system(np.random.default_rng(3), n=3, m=2, p=2)
NOISY_LOG = NOISY.log(np.random.default_rng(4), 200, noise=0.02)[0]


class Twins:
    """The two loops. Every sample checks that they agree."""

    def __init__(self, compiled, controller, system, past, reference, *, atol=1e-8):
        self.compiled = compiled
        self.loop = djmpc.RealTime(controller, past, reference)
        compiled.init(past)
        self.system = system
        self.atol = atol
        self.offsets = 0.0, 0.0
        self.states = np.zeros((2, len(system.A)))
        self.statuses = []
        self.inputs = []

    def sample(self, u_reference, y_reference, *, manual=None, error=0.0):
        """`error` adds to the readings, so NaN makes one missing."""
        inputs = [manual, manual]
        if manual is None:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                inputs = [self.loop.step(), self.compiled.step(u_reference, y_reference)]
            self.statuses.append(self.compiled.status)
            self.inputs.append(inputs[1])
            assert self.compiled.status == code(self.loop.status), len(self.inputs)
            assert np.all(np.abs(inputs[1] - inputs[0]) <= self.atol), (len(self.inputs), inputs)
        u_offset, y_offset = self.offsets
        for i, (loop, u) in enumerate(zip((self.loop, self.compiled), inputs, strict=True)):
            y, self.states[i] = self.system.respond([u - u_offset], self.states[i])
            loop.observe(u, y[0] + y_offset + error)
        np.testing.assert_array_equal(self.compiled.missing, self.loop.missing)

    def hold(self, samples, u_reference, y_reference, **trouble):
        self.loop.reference = djmpc.Reference(u_reference, y_reference)
        for _ in range(samples):
            self.sample(u_reference, y_reference, **trouble)

    def met(self, *statuses):
        return set(map(code, statuses)) <= set(self.statuses)


def troubled_run(twins):
    """Steps, missing and absurd readings, manual inputs, and then a sample that must fail."""
    twins.hold(6, U, Y)
    twins.hold(2, U, Y, error=np.nan)
    twins.hold(1, U, Y, error=9.9e37)
    twins.hold(4, -U, -Y)
    twins.hold(2, U, Y, manual=np.array([0.1, 0.1]))
    twins.hold(12, U, Y, error=np.nan)
    twins.hold(3, U, Y)
    twins.hold(2, U, 1e200 + Y)
    twins.hold(6, U, Y)
    assert twins.met(djmpc.Status.not_finite, djmpc.Status.sensor_lost)
    assert twins.statuses.count(SOLVED) >= 8


@pytest.mark.parametrize("number", range(len(PREDICTORS)), ids=list(PREDICTORS))
def test_every_predictor_with_constraints_and_terminal_ingredients_in_turn(number, tmp_path):
    predictor = list(PREDICTORS.values())[number]()
    constraint, _ = list(CONSTRAINTS.values())[number % len(CONSTRAINTS)]
    ending = "none" if predictor.rests_anywhere else list(TERMINALS)[number % len(TERMINALS)]
    terminal = TERMINALS[ending](djmpc.MPC(predictor, COST, constraints=BOX))
    controller = djmpc.MPC(predictor, COST, constraints=[BOX, constraint], terminal=terminal)
    with Compiled(controller, tmp_path) as compiled:
        troubled_run(Twins(compiled, controller, SYSTEM, PAST, djmpc.Reference(U, Y)))
        assert compiled.state_bytes == compiled.exported.state_bytes


def noisy_controller(constraints, log=NOISY_LOG, cost=COST, **options):
    return djmpc.MPC(djmpc.SPC(log, lag=3, horizon=6), cost, constraints=constraints, **options)


def noisy_twins(compiled, controller, reference=None, **options):
    rest = djmpc.Trajectory(np.zeros((3, 2)), np.zeros((3, 2)))
    reference = reference or djmpc.Reference(np.zeros(2), np.zeros(2))
    return Twins(compiled, controller, NOISY, rest, reference, **options)


@pytest.mark.parametrize("steps_per_solve", [1, 3])
def test_random_trouble_with_new_bounds_blocks_and_a_disturbance(steps_per_solve, tmp_path):
    def parts(box, rate, limit):
        return [
            djmpc.InputBounds(-box, box),
            djmpc.RateBounds(-rate, rate),
            djmpc.OutputBounds(-limit, limit),
            djmpc.Soft(djmpc.OutputBounds(-limit / 2, np.inf), 10.0),
            djmpc.MoveBlocks([1, 2, 3]),
            djmpc.MeasuredDisturbance(1),
            djmpc.SensorRange(-20.0, 20.0, patience=2),
        ]

    controller = noisy_controller(
        parts(np.ones(2), np.ones(2), np.ones(2)), steps_per_solve=steps_per_solve
    )
    rng = np.random.default_rng(steps_per_solve)
    with Compiled(controller, tmp_path) as compiled:
        twins = noisy_twins(compiled, controller)
        for _ in range(120):
            if rng.random() < 0.2:
                constraints = parts(*rng.uniform(0.05, [[1], [1], [4]], (3, 2)))
                twins.loop.controller = controller.replace(constraints=constraints)
                for number, part in enumerate(constraints[:4]):
                    limits = np.broadcast_arrays(part.bounds.lower, part.bounds.upper)
                    assert compiled.set_bounds(number, *limits) == SOLVED
            error = rng.choice([0.01, -0.02, np.nan, 50.0], 2, p=[0.4, 0.4, 0.15, 0.05])
            manual = rng.uniform(-1, 1, 2) if rng.random() < 0.1 else None
            references = rng.normal(size=(2, 2)) * [[0.2], [1]]
            twins.hold(rng.integers(1, 5), *references, manual=manual, error=error)
        assert twins.met(djmpc.Status.solved, djmpc.Status.infeasible, djmpc.Status.sensor_lost)
        for lower, upper in [(1, 0), (np.nan, 1), (np.inf, np.inf)]:
            status = compiled.set_bounds(0, [lower, 0], [upper, 0])
            assert status == code(djmpc.Status.invalid_bounds)
        twins.hold(3, *references)


def test_a_preview_with_a_forecast_and_bounds_that_change_over_the_horizon(tmp_path):
    constraints = [BOX, djmpc.MeasuredDisturbance(1), djmpc.MoveBlocks([1, 2, 3])]
    controller = noisy_controller(constraints, steps_per_solve=2)
    u, y = np.random.default_rng(0).normal(size=(2, 40, 2))
    with Compiled(controller, tmp_path, preview=True) as compiled:
        twins = noisy_twins(compiled, controller, djmpc.Reference(u, y))
        for k in range(30):
            if k in (11, 20):
                # The second of these leaves no value for the last block.
                upper = np.outer([2, 0.3, 0.2, 1, 1, 1 if k == 11 else -0.5], [1, 1])
                lower = np.outer([-2, -2, -0.1, 0, -1, -1], [1, 1])
                changed = [djmpc.InputBounds(lower, upper), *constraints[1:]]
                twins.loop.controller = controller.replace(constraints=changed)
                compiled.set_bounds(0, lower, upper)
            twins.sample(u[k : k + 6], y[k : k + 6])
        assert twins.met(djmpc.Status.solved, djmpc.Status.infeasible)


def test_without_a_forecast_a_disturbance_keeps_its_last_value(tmp_path):
    controller = noisy_controller([BOX, djmpc.MeasuredDisturbance(1)])
    with Compiled(controller, tmp_path) as compiled:
        twins = noisy_twins(compiled, controller, djmpc.Reference(y=[1.0, 0.0]))
        twins.sample(None, None, manual=np.array([0.0, 0.7]))
        for _ in range(3):
            twins.sample(None, [1.0, 0.0])
        assert twins.inputs[-1][1] == 0.7


def test_a_first_window_with_bad_readings_is_mended(tmp_path):
    controller = noisy_controller([BOX, djmpc.SensorRange(-20.0, 20.0)])
    u = np.full((3, 2), 0.1)
    reference = djmpc.Reference(U, [1.0, 0.0])
    with Compiled(controller, tmp_path) as compiled:
        for y in [[0.3, 0.1], [99, 0.2], [99, 0.3]], [[0.1, 99], [0.2, 99], [0.3, 99]]:
            twins = Twins(compiled, controller, NOISY, djmpc.Trajectory(u, y), reference)
            compiled.call([INIT], u, np.where(np.equal(y, 99), np.nan, y))
            twins.hold(3, reference.u, reference.y)
        assert twins.statuses == [code(djmpc.Status.not_finite), SOLVED, SOLVED]


def test_an_iteration_cap_holds_and_the_loop_catches_up(tmp_path):
    controller = noisy_controller([djmpc.InputBounds(-0.2, 0.2)])
    capped = controller.replace(solver=djmpc.ActiveSet(max_iterations=2))
    with Compiled(controller, tmp_path, max_iterations=2) as compiled:
        twins = noisy_twins(compiled, capped)
        twins.loop.reference = djmpc.Reference(U, [3.0, -3.0])
        for _ in range(15):
            twins.sample(U, [3.0, -3.0], error=0.0)
        assert twins.met(djmpc.Status.iteration_limit)
        assert twins.statuses[-1] == SOLVED
        compiled.step(U, [-3.0, 3.0])
        assert compiled.iterations == 2


def test_a_linear_cost_follows_its_prices_and_says_when_it_is_unbounded(tmp_path):
    limits = [djmpc.InputBounds(-1.0, [1.0, np.inf]), djmpc.OutputBounds(0.2, np.inf)]
    controller = djmpc.MPC(PREDICTORS["SPC"](), djmpc.EconomicCost(), constraints=limits)
    assert isinstance(controller.solver, djmpc.Proximal)
    with Compiled(controller, tmp_path) as compiled:
        twins = Twins(compiled, controller, SYSTEM, PAST, djmpc.Reference(price=[1.0, 1.0]))
        for price in [1.0, 1.0], [3.0, 1.0], [1.0, -1.0], [1.0, 0.7]:
            twins.loop.reference = djmpc.Reference(price=price)
            compiled.set_price(price)
            for _ in range(4):
                twins.sample(None, None)
        assert twins.met(djmpc.Status.solved, djmpc.Status.unbounded)


def test_a_tube_keeps_its_set_on_the_first_step(tmp_path):
    system = System(np.array([[0.5]]), np.eye(1), np.eye(1), np.zeros((1, 1)))
    u = djmpc.signals.uniform(120, key=jax.random.key(0))
    noise = djmpc.BoundedNoise(process=1e-3)
    log = djmpc.record(system.plant, u, noise=noise, key=jax.random.key(1))
    limits = [djmpc.InputBounds(-1.0, 1.0), djmpc.OutputBounds(-1.0, 1.0)]
    plain = djmpc.MPC(djmpc.SPC(log, lag=1, horizon=3), COST, constraints=limits)
    controller = djmpc.tighten_by_sampling(plain, 2e-3, risk=0.2, key=jax.random.key(2))
    assert "FirstStepSet" in {type(part).__name__ for part in controller.constraints}
    with Compiled(controller, tmp_path) as compiled:
        rest = djmpc.Trajectory([0.0], [0.0])
        twins = Twins(compiled, controller, system, rest, djmpc.Reference([0.0], [0.0]))
        twins.hold(8, [0.0], [3.0])
        twins.hold(2, [0.0], [3.0], error=np.nan)
        twins.hold(1, [0.0], [3.0], error=9.0)
        twins.hold(8, [0.0], [-3.0])
        assert twins.met(djmpc.Status.solved, djmpc.Status.infeasible)


def test_a_controller_without_constraints_that_names_osqp(tmp_path):
    controller = noisy_controller([])
    with Compiled(controller.replace(solver=djmpc.OSQP()), tmp_path) as compiled:
        noisy_twins(compiled, controller).hold(5, U, [1.0, -1.0])


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize(("unit", "level"), [(1e-12, 0), (1e15, 0), (0.01, 1e6)])
def test_other_units_and_levels_give_the_same_inputs(precision, unit, level, tmp_path):
    """The loop in Python runs in plain units, and the exported one never sees those."""

    def controller(unit, level):
        u_unit, y_unit = units = unit * np.array([[1, 30], [7, 0.1]])
        u_level, y_level = level * units
        log = djmpc.Trajectory(
            u_level + u_unit * np.array(NOISY_LOG.u), y_level + y_unit * np.array(NOISY_LOG.y)
        )
        limits = [
            djmpc.InputBounds(u_level - 0.7 * u_unit, u_level + 0.7 * u_unit),
            djmpc.RateBounds(-0.3 * u_unit, 0.3 * u_unit),
        ]
        cost = djmpc.QuadraticCost(1 / y_unit**2, 0.0) + djmpc.InputMoveCost(0.1 / u_unit**2)
        predictor = djmpc.SPC(log, lag=3, horizon=6, affine=True)
        return djmpc.MPC(predictor, cost, constraints=limits), units, level * units

    plain, (u_plain, y_plain), _ = controller(1, 0)
    other, (u_unit, y_unit), (u_level, y_level) = controller(unit, level)
    setpoints = np.repeat([[1.0, -0.5], [-2.0, 2.0]], 10, axis=0)
    zeros = np.zeros((3, 2))
    rest = djmpc.Trajectory(zeros, zeros)
    reference = djmpc.Reference(y=y_plain * setpoints, preview=False)
    plant = NOISY.in_units(u_plain, y_plain).plant
    expected = np.array(djmpc.simulate(plant, plain, reference, steps=20, past=rest).u) / u_plain
    with Compiled(other, tmp_path, precision=precision) as compiled:
        compiled.init(djmpc.Trajectory(zeros + u_level, zeros + y_level))
        x = None
        last = u_level
        for setpoint, wanted in zip(setpoints, expected, strict=True):
            u = compiled.step(None, y_level + y_unit * setpoint)
            assert compiled.status == SOLVED
            standard = (u - u_level) / u_unit
            np.testing.assert_allclose(
                standard, wanted, atol=1e-4 if precision == "float" else 1e-7
            )
            box, rate = other.constraints
            assert np.all((box.lower <= u) & (u <= box.upper))
            assert np.all((last + rate.lower <= u) & (u <= last + rate.upper))
            y, x = NOISY.respond([standard], x)
            compiled.observe(u, y_level + y_unit * y[0])
            last = u


def test_one_norms_with_new_bounds_and_a_bounded_slack(tmp_path):
    def bounds(limit):
        return [djmpc.InputBounds(-limit, limit), djmpc.OutputBounds(-np.full(2, 1e9), 3 * limit)]

    slacks = {"lambda_sigma": 20.0, "sigma_norm": 1, "lambda_future": 50.0, "future_bound": 0.01}
    predictor = djmpc.DeePC(NOISY_LOG[:70], lag=3, horizon=6, lambda_sparse=0.05, **slacks)
    controller = djmpc.MPC(predictor, COST, constraints=bounds(np.ones(2)))
    rng = np.random.default_rng(0)
    with Compiled(controller, tmp_path) as compiled:
        twins = noisy_twins(compiled, controller)
        for limit in rng.choice([0.1, 0.5, np.inf], (12, 2)):
            twins.loop.controller = controller.replace(constraints=bounds(limit))
            for number, part in enumerate(bounds(limit)):
                assert compiled.set_bounds(number, part.lower, part.upper) == SOLVED
            twins.hold(4, np.zeros(2), rng.normal(size=2), error=rng.normal(size=2) / 100)
        assert set(twins.statuses) == {SOLVED}


def test_one_norms_in_float(tmp_path):
    weights = {"lambda_alpha": 1.0, "lambda_sigma": 2.0, "sigma_norm": 1}
    predictor = djmpc.DeePC(NOISY_LOG[:70], lag=3, horizon=6, **weights)
    controller = djmpc.MPC(predictor, djmpc.QuadraticCost(1.0, 1.0), constraints=BOX)
    with Compiled(controller, tmp_path, precision="float") as compiled:
        twins = noisy_twins(compiled, controller, atol=1e-3)
        twins.hold(20, np.zeros(2), np.array([1.0, -2.0]), error=0.01)
        assert set(twins.statuses) == {SOLVED}
