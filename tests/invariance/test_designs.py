"""Offline designs and cone controllers give the same sets, margins and loops in any units."""

import jax
import numpy as np
import pytest

import djmpc
from tests.helpers import random_system
from tests.invariance.designs import HORIZON, Case, check_figures
from tests.units import Loop, Units, check_invariance, closed_loop

both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
CASE = Case.drawn(1, m=3, p=2)
PLAIN = Units.plain(CASE.log)
KEY = jax.random.key(0)


def assert_cuts(depths):
    """The set holds some of the points, and not all."""
    assert 0.02 < np.mean(depths > 0) < 0.98


def with_terminal(template, units, **options):
    terminal = djmpc.design_terminal(template, CASE.reference(units, 0.3), **options)
    return template.replace(terminal=terminal)


@both_precisions
def test_the_terminal_set(dtype):
    def design(units):
        return CASE.figures(with_terminal(CASE.template(units), units), units)

    assert_cuts(check_figures(design, CASE.log, dtype)["TerminalSet"])


@both_precisions
def test_the_robust_terminal_set(dtype):
    def design(units):
        template = CASE.template(units, affine=False)
        bound = units.dy(np.sqrt(2) * CASE.bound)
        return CASE.figures(with_terminal(template, units, disturbance_bound=bound), units)

    assert_cuts(check_figures(design, CASE.log, dtype, offsets=False)["TerminalSet"])


@pytest.mark.parametrize("bounded", [True, False])
def test_the_terminal_ingredients_of_a_model(bounded):
    def design(units):
        plant = CASE.system.in_units(units.u_scale, units.y_scale).plant
        model = djmpc.StateSpace(plant, lag=1, horizon=HORIZON)
        bounds = CASE.constraints(units)
        template = djmpc.MPC(model, CASE.cost(units), constraints=bounds if bounded else [])
        return CASE.figures(with_terminal(template, units).replace(constraints=bounds), units)

    check_figures(design, CASE.log, np.float64, offsets=False)


def by_worst_case(units, noise=CASE.bound / 4):
    template = CASE.measured(noise).template(units).replace(terminal=djmpc.TerminalEquality())
    return djmpc.tighten(template, units.dy(noise))


def by_chance(units):
    return djmpc.tighten_by_chance(CASE.template(units), units.dy(CASE.bound), risk=0.2)


def by_sampling(units):
    settings = {"risk": 0.2, "key": KEY, "samples": 60}
    return djmpc.tighten_by_sampling(CASE.template(units), units.dy(CASE.bound), **settings)


@both_precisions
@pytest.mark.parametrize("tightened", [by_worst_case, by_chance, by_sampling])
def test_the_margins_and_sets_of_a_tightening(tightened, dtype):
    found = check_figures(lambda units: CASE.figures(tightened(units), units), CASE.log, dtype)
    assert np.all(found["y"][1, -1] < 0.89)
    assert_cuts(found["FirstStepSet" if tightened is by_sampling else "TerminalSet"])


@both_precisions
def test_the_loop_in_a_tube(dtype):
    def run(units):
        return closed_loop(by_chance(units), CASE.reference(units, 2), CASE.system, units, 10)

    loop = check_invariance(run, CASE.log, dtype, examples=2)
    assert 0.8 < np.abs(np.c_[loop.u, loop.y] / CASE.spread).max() < 1.3


@pytest.mark.parametrize(
    ("share", "message"), [(0.8, "contradict the disturbance bound"), (40, "set is empty")]
)
def test_the_same_problems_are_refused(share, message):
    def refuse(units):
        with pytest.raises(ValueError, match=message):
            djmpc.tighten_by_chance(CASE.template(units), units.dy(share * CASE.bound), risk=None)
        return {}

    check_figures(refuse, CASE.log, np.float64)


def test_noise_that_float32_rounds_away_names_float64():
    units = PLAIN._replace(y_offset=1000 * CASE.spread[3:])
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        by_worst_case(units, noise=np.full(2, 1e-6))


@both_precisions
def test_polynomial_chaos(dtype):
    def run(units):
        controller = djmpc.PolynomialChaosMPC(CASE.template(units), risk=0.2)
        return closed_loop(controller, CASE.reference(units, 2), CASE.system, units, 4, noise=0.02)

    loop = check_invariance(run, CASE.log, dtype, examples=2)
    assert 0.8 < np.abs(np.c_[loop.u, loop.y] / CASE.spread).max() < 1.3


def state_log(system, bound):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (25, 1))
    x = [np.zeros(2)]
    for row in u[:-1]:
        x.append(system.A @ x[-1] + system.B @ row + bound * rng.uniform(-0.7, 0.7, 2))
    return djmpc.Trajectory(u, np.array(x))


@both_precisions
def test_min_max(dtype, tmp_path):
    system = random_system(np.random.default_rng(0), n=2, m=1, p=2, radius=1.0)
    bound = np.array([0.02, 0.03])
    log = state_log(system, bound)

    def run(units):
        designed = djmpc.MinMaxMPC(
            units.log(log),
            djmpc.QuadraticCost(units.Q(CASE.Q), units.R(0.1)),
            disturbance_bound=units.dy(bound),
            constraints=djmpc.InputBounds(units.u(-0.4), units.u(1.0)),
            ellipsoid=units.Q(0.05 * CASE.Q) / units.cost,
        )
        djmpc.save(designed, tmp_path / "controller")
        controller = djmpc.load(tmp_path / "controller")
        state = controller.init()
        x = [np.ones(2)]
        inputs = []
        statuses = []
        for _ in range(3):
            state = controller.sense(state, units.y(x[-1]))
            u, state, info = controller.step(state, djmpc.Reference())
            inputs.append(units.plain_u(u))
            statuses.append(djmpc.Status[info.status])
            x.append(system.A @ x[-1] + system.B @ inputs[-1])
        return Loop(np.array(inputs), np.array(x[1:]), statuses)

    loop = check_invariance(run, log, dtype, examples=2, offsets=False)
    assert set(loop.statuses) == {djmpc.Status[djmpc.Status.solved]}
    assert 0.2 < np.abs(loop.u).max() <= 0.4
