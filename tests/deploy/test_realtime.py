import copy
import itertools
import sys
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from tests import running
from tests.helpers import compilations
from tests.studies.test_simulation import PLANT, REFERENCE, REST, workload_a


def test_real_time_equals_simulate_and_never_compiles_in_the_loop():
    run = djmpc.simulate(PLANT, workload_a(), REFERENCE, steps=300, past=REST)
    loop, (u, y) = djmpc.RealTime(workload_a(), REST, REFERENCE), map(np.asarray, (run.u, run.y))
    unreachable = djmpc.Reference(5.0, [0.0, 0.0])
    with compilations() as events:
        for t in range(30):
            applied = loop.step()
            assert isinstance(applied, np.ndarray)
            np.testing.assert_allclose(applied, u[t], atol=1e-9)
            loop.observe(applied, y[t])
        for t in range(30, 40):
            loop.observe(u[t], y[t])
        np.testing.assert_allclose(loop.step(), u[40], atol=1e-9)
        loop.reference = unreachable
        with pytest.warns(RuntimeWarning, match="fallback input. No plan meets"):
            loop.step()
        loop.step()
    assert not events
    assert not loop.ok
    assert loop.status == djmpc.Status.infeasible
    with pytest.raises(ValueError, match="same shapes"):
        loop.reference = djmpc.Reference(1.0, 1.0)
    with pytest.raises(ValueError, match="2 inputs and 2 outputs"):
        loop.observe([1.0], [1.0, 2.0])


RAMP = 0.02 * np.arange(12)


@pytest.mark.parametrize("kind", ["plain", "three steps a solve", "networked"])
@pytest.mark.parametrize(
    "fields",
    [
        {"y": RAMP},
        {"y": RAMP, "u": np.c_[RAMP, -RAMP], "preview": False},
        {"y": np.add.outer(RAMP, RAMP[:4])[..., None]},
        {"y": 1.0, "u_max": np.c_[RAMP, RAMP]},
    ],
    ids=["preview", "surprises", "forecasts", "bounds"],
)
def test_a_schedule_moves_on_as_in_simulate(kind, fields):
    controller, reference = running.KINDS[kind](), djmpc.Reference(**fields)
    run = djmpc.simulate(running.PLANT, controller, reference, steps=16, past=running.REST)
    loop = djmpc.RealTime(controller, running.REST, reference)
    for t, (u, y) in enumerate(zip(np.asarray(run.u), np.asarray(run.y), strict=True)):
        if t == 7:
            loop = copy.copy(loop)
        np.testing.assert_allclose(loop.step(), u, atol=1e-9)
        loop.observe(u, y)


def test_a_new_schedule_of_any_length_starts_at_its_first_row():
    controller = running.mpc()
    loop = djmpc.RealTime(controller, running.REST, djmpc.Reference(y=RAMP))
    loop.observe([0, 0], 0)
    loop.reference = djmpc.Reference(y=-RAMP[:5])
    np.testing.assert_allclose(loop.step(), controller.plan(running.REST, loop.reference).u[0])


def test_a_new_setpoint_ends_a_plan_of_several_steps():
    controller = running.KINDS["three steps a solve"]()
    loop = djmpc.RealTime(controller, running.REST, djmpc.Reference(y=0.0))
    loop.observe(loop.step(), 0.0)
    loop.reference = djmpc.Reference(y=0.1)
    np.testing.assert_allclose(loop.step(), controller.plan(running.REST, loop.reference).u[0])


@pytest.mark.parametrize(
    "real", [np.float32, np.float16, np.int8, int, Fraction, Decimal, jnp.bfloat16, jnp.float32]
)
def test_any_real_type_will_do(real):
    controller = running.mpc()
    loop = djmpc.RealTime(controller, running.REST, djmpc.Reference(y=0.0))
    loop.reference = djmpc.Reference(y=real(2))
    loop.observe([real(1), real(0)], real(2))
    plan = controller.plan(djmpc.Trajectory([[1.0, 0.0]], [2.0]), djmpc.Reference(y=2.0))
    np.testing.assert_allclose(loop.step(), plan.u[0])


@pytest.mark.parametrize("value", ["1.5", 1j, [object()]])
def test_another_type_is_refused(value):
    loop = djmpc.RealTime(running.mpc(), running.REST, djmpc.Reference())
    with pytest.raises(ValueError, match="y must hold real numbers"):
        loop.observe([0, 0], value)


def test_the_plan_is_that_of_the_controller_and_shortens():
    controller, reference = running.mpc(), djmpc.Reference(y=1.0)
    loop, plan = (
        djmpc.RealTime(controller, running.REST, reference),
        controller.plan(running.REST, reference),
    )
    u = loop.step()
    np.testing.assert_allclose(
        np.hstack([loop.plan.u, loop.plan.y]), np.hstack([plan.u, plan.y]), atol=1e-9
    )
    loop.observe(u, plan.y[0])
    np.testing.assert_allclose(loop.plan.y[:-1], plan.y[1:], atol=1e-9)


@pytest.mark.parametrize("kind", ["plain", "networked"])
def test_an_interrupt_at_any_line_leaves_the_sample_done_or_undone(kind):
    first = djmpc.RealTime(running.KINDS[kind](), running.REST, djmpc.Reference(y=RAMP))
    done = copy.copy(first)
    done.observe(done.step(), 0.01)
    outcomes = copy.copy(first).step(), done.step()
    for line in itertools.count():
        loop, lines = copy.copy(first), itertools.count()

        def trace(frame, event, _, line=line, lines=lines):
            if "deploy" not in frame.f_code.co_filename or "test_" in frame.f_code.co_name:
                return None
            if next(lines) == line:
                raise KeyboardInterrupt
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            loop.observe(loop.step(), 0.01)
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(previous)
        u = loop.step()
        assert any(np.allclose(u, outcome, atol=1e-12, rtol=0) for outcome in outcomes)
    assert line > 10


def test_a_loop_saved_in_format_1_goes_on():
    """The file holds the offset-free controller, after `observe([0.3, 0.1], 0.2)` and a gap."""
    loop = djmpc.RealTime(running.KINDS["offset-free"](0.05), running.REST, djmpc.Reference(y=RAMP))
    for y in (0.2, None):
        loop.observe([0.3, 0.1], y)
    stored = djmpc.load(Path(__file__).with_name("loop-1.djmpc"))
    assert stored.missing.all()
    np.testing.assert_allclose(stored.step(), loop.step(), atol=1e-9)
