"""The kernel beside JAX, its reference."""

import copy
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import djmpc
from djmpc.solvers import linalg
from djmpc.solvers.kernel import build
from tests.helpers import central_difference, random_system

RNG = np.random.default_rng(0)
SYSTEM = random_system(RNG)
DATA = SYSTEM.log(RNG, 120, noise=0.01)[0]
PAST, STATE = SYSTEM.log(RNG, 3, amplitude=0.1)
STEPS = 60
WANTED_U = np.repeat(RNG.uniform(-0.45, 0.45, (STEPS // 6, 2)), 6, axis=0)
WANTED_Y = np.array([1.5 * SYSTEM.steady(u) for u in WANTED_U])
NOISE = 0.01 * RNG.normal(size=(5, STEPS, 3))
COST = djmpc.QuadraticCost(1.0, 0.01)
INPUTS = djmpc.InputBounds(-0.5, 0.5)
OUTPUTS = djmpc.OutputBounds(-0.6 * np.abs(WANTED_Y).max(0), 0.6 * np.abs(WANTED_Y).max(0))


def robust(data=DATA, weight=0.01):
    return djmpc.RobustHankel(data, lag=2, horizon=9, lambda_alpha=weight, lambda_sigma=1e3)


CONTROLLERS = {
    "terminal equality": lambda: djmpc.MPC(
        robust(), COST, constraints=[INPUTS], terminal=djmpc.TerminalEquality()
    ),
    "more rows than variables": lambda: djmpc.MPC(
        djmpc.SPC(DATA, lag=2, horizon=9),
        COST,
        constraints=[OUTPUTS, djmpc.RateBounds(-0.2, 0.2), INPUTS],
    ),
    "soft, offset-free, two steps a solve": lambda: djmpc.MPC(
        djmpc.OffsetFree(robust(), 0.1),
        COST,
        constraints=[INPUTS, djmpc.Soft(OUTPUTS, 50.0)],
        steps_per_solve=2,
    ),
}


def loop(controller, noise=NOISE[0], preview=False):
    reference = djmpc.Reference(WANTED_U, WANTED_Y, preview=preview)
    return djmpc.simulate(
        SYSTEM.plant, controller, reference, steps=STEPS, x0=STATE, past=PAST, noise=noise
    )


@pytest.mark.parametrize("name", CONTROLLERS)
def test_closed_loops_agree_while_the_active_set_changes(name):
    controller = CONTROLLERS[name]()
    noise = NOISE.copy()
    noise[1, 20:34, 0] = np.nan
    noise[2, ::3, 1] = 9.9e37
    noise[3, 30] = 30.0  # Believed, and too far out for some of the problems.
    batch = jax.jit(jax.vmap(lambda noise: loop(controller, noise, preview="rows" in name)))
    found = batch(noise)
    assert "djmpc_step_float64" in batch.lower(noise).as_text()
    with djmpc.use_backend("jax"):
        expected = batch(noise)
        assert "djmpc_step" not in batch.lower(noise).as_text()
    assert np.mean(found.iterations > 0) > 0.2
    assert 0.8 < found.ok.mean() < 1
    assert np.all(found.status == expected.status)
    np.testing.assert_allclose(found.u, expected.u, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.violation, expected.violation, rtol=0, atol=1e-8)


def test_either_takes_up_the_state_that_the_other_left():
    controller = CONTROLLERS["terminal equality"]()
    expected = jax.tree.map(np.asarray, loop(controller))
    state = controller.init(PAST)
    for t in range(STEPS):
        with djmpc.use_backend("jax" if t // 2 % 2 else "c"):
            u, state, _ = controller.step(state, djmpc.Reference(WANTED_U[t], WANTED_Y[t]))
            state = controller.observe(state, u, expected.y_measured[t])
        np.testing.assert_allclose(u, expected.u[t], rtol=0, atol=1e-8)


@pytest.mark.parametrize("backend", ["c", "jax"])
def test_real_time_and_a_copy_of_it_follow_the_batch(backend):
    controller = CONTROLLERS["soft, offset-free, two steps a solve"]()
    expected = jax.tree.map(np.asarray, loop(controller))
    with djmpc.use_backend(backend):
        loops = [djmpc.RealTime(controller, PAST, djmpc.Reference(WANTED_U[0], WANTED_Y[0]))]
        for t in range(STEPS):
            if t == 9:
                loops.append(copy.deepcopy(loops[0]))
            for running in loops:
                running.reference = djmpc.Reference(WANTED_U[t], WANTED_Y[t])
                u = running.step()
                running.observe(u, expected.y_measured[t])
                np.testing.assert_allclose(u, expected.u[t], rtol=0, atol=1e-8)


def test_nested_batches_share_the_matrices_of_each_controller():
    def inputs(weight, noise):
        return loop(djmpc.MPC(robust(weight=weight), COST, constraints=[INPUTS]), noise).u

    weights = np.array([0.01, 1.0])
    grid = jax.jit(jax.vmap(jax.vmap(inputs, (0, None)), (None, 0)))
    found = grid(weights, NOISE)
    for i, j in ((0, 1), (3, 0), (4, 1)):
        np.testing.assert_allclose(found[i, j], inputs(weights[j], NOISE[i]), rtol=0, atol=1e-10)
    (call,) = re.findall(r"@djmpc_step.*", grid.lower(weights, NOISE).as_text())
    given = call.split(" : (")[-1].split("->")[0]
    assert given.count("tensor<1x2x18x18xf64>") == 3
    assert given.count("tensor<5x2x18x18xf64>") == 1  # The warm start.


def test_shard_map_with_its_own_checks():
    controller = CONTROLLERS["terminal equality"]()
    batch = jax.vmap(lambda noise: loop(controller, noise).u)
    split = jax.sharding.PartitionSpec("runs")
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("runs",))
    sharded = jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split)
    np.testing.assert_allclose(jax.jit(sharded)(NOISE), batch(NOISE), rtol=0, atol=1e-12)


def test_a_mixed_derivative_whose_inner_one_passes_the_controller_by():
    def cost(price, weight):
        controller = djmpc.MPC(robust(weight=weight), COST, constraints=[INPUTS])

        def sample(carry, y):
            state, total = carry
            u, state, _ = controller.step(state, djmpc.Reference(y=WANTED_Y[0]))
            return (controller.observe(state, u, y), total + price * u @ u), None

        return jax.lax.scan(sample, (controller.init(PAST), 0.0), NOISE[0, :4])[0][1]

    slope = jax.jit(lambda weight: jax.grad(cost)(1.0, weight))
    expected = central_difference(slope, 0.5, 1.0)
    assert abs(expected) > 1e-3
    np.testing.assert_allclose(jax.grad(slope)(0.5), expected, rtol=1e-5)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_export_holds_no_call_of_the_kernel(platform):
    controller = CONTROLLERS["terminal equality"]()
    function = jax.jit(jax.vmap(lambda noise: loop(controller, noise).u))
    exported = jax.export.export(function, platforms=[platform])(NOISE)
    assert not re.search(r"custom_call @djmpc", exported.mlir_module())
    if platform == "cpu":
        np.testing.assert_allclose(exported.call(NOISE), function(NOISE), rtol=0, atol=1e-8)
    else:
        lowered = function.trace(NOISE).lower(lowering_platforms=("cuda",))
        assert not re.search(r"custom_call @(djmpc|lapack)", lowered.as_text())


@given(st.integers(0, 2**32 - 1))
def test_the_factor_is_accurate_at_any_rank_and_in_any_units(seed):
    rng = np.random.default_rng(seed)
    rank = rng.integers(1, 23)
    spread = np.geomspace(1, 10.0 ** -rng.integers(0, 15), rank)
    matrix = rng.normal(size=(22, rank)) * spread @ rng.normal(size=(rank, 45))
    matrix[rng.integers(22)] = 0
    units = 10 ** rng.uniform(-8, 8, (22, 1))
    L = np.asarray(jax.jit(linalg.compress)(units * matrix)) / units
    values, expected = (np.linalg.svd(a, compute_uv=False) for a in (L, matrix))
    assert not np.triu(L, 1).any()
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-14 * expected[0])
    np.testing.assert_allclose(L @ L.T, matrix @ matrix.T, rtol=0, atol=1e-14 * expected[0] ** 2)


@pytest.mark.parametrize("transpose", [False, True])
def test_substitution_solves_the_system(transpose):
    L = np.tril(RNG.normal(size=(2, 11, 11))) + 4 * np.eye(11)
    b = RNG.normal(size=(2, 11, 37))
    x = jax.vmap(lambda L, b: linalg.solve_lower(L, b, transpose=transpose))(L, jnp.asarray(b))
    np.testing.assert_allclose((L.mT if transpose else L) @ x, b, rtol=0, atol=1e-13)


def test_a_wrong_name_is_refused():
    with pytest.raises(ValueError, match="must be 'c' or 'jax'"):
        djmpc.use_backend("cuda")


WITHOUT_A_LIBRARY = """
import pathlib, djmpc
from djmpc.solvers.kernel import build
build.library_path = lambda: pathlib.Path("absent.so")
model = djmpc.StateSpace(djmpc.plants.LinearPlant([[0.5]], [[1]], [[1]]), lag=1, horizon=3)
controller = djmpc.MPC(model, djmpc.QuadraticCost(1, 1e-3), constraints=[djmpc.InputBounds(0, 1)])
loop = djmpc.RealTime(controller, djmpc.Trajectory([0], [0]), djmpc.Reference(y=2))
print(djmpc.backend(), loop.step().round(4))
djmpc.use_backend("c")
"""


def test_without_a_library_jax_takes_over_and_asking_for_c_says_why():
    environment = os.environ | {"DJMPC_BACKEND": ""}
    command = [sys.executable, "-c", WITHOUT_A_LIBRARY]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.stdout == "jax [1.]\n"
    assert re.search("no C compiler built it.* Install GCC or Clang", finished.stderr)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_a_missing_or_broken_compiler_is_an_error_that_the_installer_catches(
    compiler, monkeypatch, tmp_path
):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(build.BuildError, match=compiler):
        build.compile_library(tmp_path / "kernel.so")
