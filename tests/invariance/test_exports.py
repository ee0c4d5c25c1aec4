"""A controller that has left its Python session gives the same loop in any units."""

import contextlib

import jax
import numpy as np
import pytest

import djmpc
from tests.controllers.test_explicit import compiled
from tests.deploy.embedded.compiled import Compiled, needs_compiler
from tests.invariance.cases import CASES, Bench
from tests.units import Loop, Units, assert_same, check_invariance

BENCH = Bench.drawn(0)
SOLVED = djmpc.Status[djmpc.Status.solved]
both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def loop_of(answer, units):
    """Close the loop with `answer(u, y)`, which takes the last sample and returns an input."""
    u, y, x = np.zeros(2), np.zeros(3), None
    loop = Loop([], [], [])
    for _ in range(25):
        given, status = answer(units.u(u), units.y(y))
        u = units.plain_u(given)
        (y,), x = BENCH.system.respond([u], x)
        loop.u.append(u)
        loop.y.append(y)
        loop.statuses.append(status)
    return Loop(np.array(loop.u), np.array(loop.y), loop.statuses)


def check(name, answer_of, dtype):
    """Compare `answer_of(controller, units)` between units, and with the controller itself."""
    case = CASES[name]._replace(noise=0.0)

    def run(units):
        return loop_of(answer_of(case.controller(BENCH, units), units), units)

    found = check_invariance(run, BENCH.exact, dtype, examples=2, **case.draws)
    assert_same(found, case.run(BENCH, Units.plain(BENCH.exact)), BENCH.exact)


@both_precisions
def test_a_saved_controller_in_real_time(dtype, tmp_path):
    def answer_of(controller, units):
        djmpc.save(controller, tmp_path / "controller")
        rest = units.log(djmpc.Trajectory(np.zeros((2, 2)), np.zeros((2, 3))))
        loop = djmpc.RealTime(djmpc.load(tmp_path / "controller"), rest, BENCH.reference(units))

        def answer(u, y):
            loop.observe(u, y)
            return loop.step(), djmpc.Status[loop.status]

        return answer

    check("RobustHankel", answer_of, dtype)


@both_precisions
def test_the_exported_step(dtype, tmp_path):
    def answer_of(controller, units):
        djmpc.export_step(controller, tmp_path / "step")
        step = jax.export.deserialize(bytearray((tmp_path / "step").read_bytes()))
        shape, kind = step.in_avals[0].shape, step.in_avals[0].dtype
        memory = np.zeros(shape, kind)
        call = jax.jit(step.call)

        def answer(u, y):
            nonlocal memory
            values = (u, y, units.u(BENCH.u), units.y(BENCH.y))
            memory, u, ok = call(memory, *(value.astype(kind) for value in values))
            return u, SOLVED if ok else "failed"

        return answer

    check("SPC", answer_of, dtype)


@needs_compiler
def test_the_exported_c(tmp_path_factory):
    def answer_of(controller, units):
        law = processes.enter_context(Compiled(controller, tmp_path_factory.mktemp("law")))
        law.init(units.log(djmpc.Trajectory(np.zeros((2, 2)), np.zeros((2, 3)))))

        def answer(u, y):
            law.observe(u, y)
            u = law.step(units.u(BENCH.u), units.y(BENCH.y))
            return u, SOLVED if law.status == 0 else "failed"

        return answer

    with contextlib.ExitStack() as processes:
        check("SPC", answer_of, np.float64)


@needs_compiler
def test_the_explicit_law_in_c(tmp_path_factory):
    def answer_of(controller, units):
        law = compiled(controller, tmp_path_factory.mktemp("law"))

        def answer(u, y):
            found = np.zeros(2)
            region = law(u, y, units.u(BENCH.u), units.y(BENCH.y), found)
            return found, SOLVED if region >= 0 else "failed"

        return answer

    check("ExplicitMPC", answer_of, np.float64)
