import gc

import equinox as eqx
import jax
import numpy as np
import pytest

import djmpc
from djmpc import Status
from tests.helpers import compilations, random_system


@pytest.mark.parametrize("lag", [2, 8])
def test_nominal_spc_and_model_agree_in_any_units(lag):
    saturated = 0
    for seed in range(3):
        base = random_system(np.random.default_rng(seed), n=4, feedthrough=0.5 * seed)
        runs = []
        for inputs, outputs in [([1, 1], [1, 1, 1]), ([1e4, 1e-3], [1e-5, 1, 1e6])]:
            inputs, outputs = np.array(inputs, float), np.array(outputs, float)
            system, rng = base.in_units(inputs, outputs), np.random.default_rng(seed)
            data = djmpc.record(system.plant, inputs * rng.uniform(-1, 1, (150, 2)))
            u = inputs * [0.9, -0.9]
            x0 = 5 * rng.normal(size=4)
            for kind, source in [
                (djmpc.NominalHankel, data),
                (djmpc.SPC, data),
                (djmpc.StateSpace, system.plant),
            ]:
                controller = djmpc.MPC(
                    kind(source, lag=lag, horizon=lag + 10),
                    djmpc.QuadraticCost(outputs**-2, 0.01 * inputs**-2),
                    constraints=[djmpc.InputBounds(-inputs, inputs)],
                    terminal=djmpc.TerminalEquality(),
                )
                run = djmpc.simulate(
                    system.plant, controller, djmpc.Reference(u, system.steady(u)), steps=25, x0=x0
                )
                assert run.ok.all()
                runs.append(np.hstack([np.asarray(run.u) / inputs, np.asarray(run.y) / outputs]))
        saturated += np.abs(runs[0][:, :2]).max() > 1 - 1e-14
        np.testing.assert_allclose(
            runs, np.broadcast_to(runs[2], np.shape(runs)), rtol=0, atol=1e-7
        )
    assert saturated


def test_a_small_channel_meets_its_bounds():
    plant = djmpc.plants.LinearPlant(0.8 * np.eye(2), [[1e-4, 0.1], [0, 1]], np.diag([1e4, 1]))
    data = djmpc.record(plant, np.random.default_rng(0).uniform(-1, 1, (80, 2)) * [1e4, 1])
    bounds = [djmpc.InputBounds([-1e4, -1], [1e4, 1]), djmpc.OutputBounds(-np.inf, [3e4, 2])]
    controller = djmpc.MPC(
        djmpc.NominalHankel(data, lag=2, horizon=6),
        djmpc.QuadraticCost(1, 1e-3),
        constraints=bounds,
    )
    run = djmpc.simulate(plant, controller, djmpc.Reference(y=[5e4, 5]), steps=30)
    assert run.ok.all()
    np.testing.assert_allclose(run.y.max(axis=0), [3e4, 2], rtol=1e-8)


RNG = np.random.default_rng(1)
SYSTEM = random_system(RNG)
DATA, (PAST, STATE) = SYSTEM.log(RNG, noise=0.01)[0], SYSTEM.log(RNG, 2)
REFERENCE = djmpc.Reference([0.4, -0.3], SYSTEM.steady([0.4, -0.3]))


def build(data=DATA, **options):
    predictor = djmpc.RobustHankel(data, lag=2, horizon=6, lambda_alpha=0.01, lambda_sigma=1e3)
    options = {
        "constraints": [djmpc.InputBounds(-0.5, 0.5)],
        "terminal": djmpc.TerminalEquality(),
    } | options
    return djmpc.MPC(predictor, djmpc.QuadraticCost(1.0, 0.1), **options)


@pytest.mark.parametrize("steps_per_solve", [1, 3])
def test_the_loop_applies_the_first_inputs_of_each_plan(steps_per_solve):
    controller, noise = build(steps_per_solve=steps_per_solve), 0.05 * RNG.normal(size=(9, 3))
    run = djmpc.simulate(
        SYSTEM.plant, controller, REFERENCE, steps=9, x0=STATE, past=PAST, noise=noise
    )
    np.testing.assert_allclose(run.y, SYSTEM.respond(run.u, STATE)[0], atol=1e-12)
    np.testing.assert_allclose(run.y_measured, run.y + noise, atol=1e-12)
    seen = djmpc.Trajectory(np.vstack([PAST.u, run.u]), np.vstack([PAST.y, run.y_measured]))
    for t in range(0, 9, steps_per_solve):
        plan = controller.plan(seen[t : t + 2], REFERENCE)
        np.testing.assert_allclose(
            run.u[t : t + steps_per_solve], plan.u[:steps_per_solve], atol=1e-9
        )


@pytest.mark.parametrize("fault", [Status.infeasible, Status.not_finite], ids=["infeasible", "nan"])
def test_fallback_follows_the_last_plan_then_holds_then_recovers(fault):
    controller = build()
    plan, state, x = controller.plan(PAST, REFERENCE), controller.init(PAST), STATE
    wanted = np.full(2, 9.0 if fault == Status.infeasible else np.nan)
    impossible = eqx.tree_at(lambda reference: reference.u, REFERENCE, wanted)
    for t in range(10):
        reference = impossible if t else REFERENCE
        u, state, info = controller.step(state, reference)
        assert info.status == (fault if t else Status.solved)
        np.testing.assert_allclose(u, plan.u[min(t, 5)], atol=1e-9)
        (y,), x = SYSTEM.respond([u], x)
        state = controller.observe(state, u, y)
    for u, y in zip(PAST.u, PAST.y, strict=True):
        state = controller.observe(state, u, y)
    u, _, info = controller.step(state, REFERENCE)
    assert info.ok
    np.testing.assert_allclose(u, plan.u[0], atol=1e-9)


def test_without_a_good_plan_the_last_input_is_held_inside_the_bounds():
    controller, past = build(), djmpc.Trajectory([[0, 0], [7.0, 0.2]], PAST.y)
    u, _, info = controller.step(controller.init(past), djmpc.Reference([9.0, 9.0], 0.0))
    assert not info.ok
    np.testing.assert_array_equal(u, [0.5, 0.2])


def test_an_iteration_cap_is_reported_and_the_work_carries_over():
    controller = build(terminal=None, solver=djmpc.ActiveSet(max_iterations=1))
    reference = djmpc.Reference(y=SYSTEM.steady([2.0, -2.0]))
    state, statuses = controller.init(PAST), []
    for _ in range(30):
        u, state, info = controller.step(state, reference)
        statuses.append(info.status)
    assert statuses[0] == Status.iteration_limit
    assert statuses[-1] == Status.solved
    np.testing.assert_allclose(u, build(terminal=None).plan(PAST, reference).u[0], atol=1e-9)


def test_a_python_loop_compiles_once_and_keeps_memory_flat():
    controller, rng = build(), np.random.default_rng(2)

    def episode(steps):
        state = controller.init(SYSTEM.log(rng, 2)[0])
        reference = djmpc.Reference(rng.uniform(-0.4, 0.4, 2).tolist(), rng.normal(size=3))
        for _ in range(steps):
            u, state, _ = controller.step(state, reference)
            state = controller.observe(state, u, rng.normal(size=3))
        gc.collect()
        return len(jax.live_arrays())

    arrays = episode(2)
    with compilations() as events:
        assert max(episode(100) for _ in range(10)) <= arrays
    assert not events


def test_changing_a_leaf_never_meets_a_stale_factorisation():
    changed = eqx.tree_at(
        lambda c: c.predictor.data, build(), other := SYSTEM.log(RNG, noise=0.1)[0]
    )
    np.testing.assert_array_equal(
        changed.plan(PAST, REFERENCE).u, build(other).plan(PAST, REFERENCE).u
    )


def test_the_factorisation_stays_out_of_the_carry():
    def scans(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "scan" and equation.params["length"] == 7:
                yield equation
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from scans(inner)

    jaxpr = jax.make_jaxpr(lambda: djmpc.simulate(SYSTEM.plant, build(), REFERENCE, steps=7))()
    (loop,) = scans(jaxpr.jaxpr)
    carried = sum(out.aval.size for out in loop.outvars if out.aval.shape[:1] != (7,))
    assert carried < 12 * 12 + 100
