"""Every copy of the kernel, compiled with warnings as errors and run under the sanitisers."""

import io
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import djmpc
from djmpc.solvers import linalg
from djmpc.solvers.kernel import build
from djmpc.solvers.kernel.library import library
from tests.helpers import random_system
from tests.planted import KINDS, family, planted

WARNINGS = ["-Wall", "-Wextra", "-Wshadow", "-Wvla", "-pedantic", "-Werror"]
SANITISERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O0"]
XLA_TYPES = {"int8": 2, "int32": 4, "float32": 11, "float64": 12}
SOLVER = djmpc.ActiveSet()


def planted_problems(dtype):
    """Batches of each kind with sizes around a vector's length, some members not finite."""
    rng = np.random.default_rng(0)
    for n, m in ((8, 14), (19, 35), (37, 21)):
        problems = [planted(rng, kind, n, max(m, n + 3)).problem for kind in KINDS * 3]
        P, q, G, lower, upper = (np.array(a, dtype) for a in zip(*problems, strict=True))
        q[-1, 0] = np.nan
        q[-2, 1] = np.inf
        solve_twice(P, q, G[:, :m], lower[:, :m], upper[:, :m])
    P, q, G, lower, upper = (a.astype(dtype)[None] for a in planted(rng).problem)
    solve_twice(P, q, G[:, :0], lower[:, :0], upper[:, :0])
    solve_twice(P, q, G, lower - np.inf, upper + np.inf)
    solve_twice(P, q, G * np.nan, lower, upper)
    solve_twice(P * np.inf, q, G, lower, upper)


@jax.jit
@jax.vmap
def solve_twice(P, q, G, lower, upper):
    """From no warm start, then from a damaged one, with the derivative."""
    factors, start = SOLVER.factorise(family(P, G, lower, upper))
    _, warm = SOLVER.solve(factors, q, start)
    damaged = warm._replace(row=warm.row * 7 - 3, slot=warm.slot + 99)
    return jax.jacrev(lambda q: SOLVER.solve(factors, q, damaged)[0].x[0])(q)


def closed_loops(dtype):
    rng = np.random.default_rng(1)
    system = random_system(rng)
    plant, data = jax.tree.map(lambda a: a.astype(dtype), (system.plant, system.log(rng)[0]))
    noise = np.zeros((6, 8, 3), dtype)
    noise[1, 2, 0] = np.nan
    noise[2, 3, 1] = np.inf
    bounds = [djmpc.InputBounds(-0.3, 0.3), djmpc.Soft(djmpc.OutputBounds(-0.5, 0.5))]
    predictor = djmpc.SPC(data, lag=2, horizon=9)
    for controller in (
        djmpc.MPC(predictor, djmpc.QuadraticCost(1.0, 0.1), constraints=bounds),
        djmpc.MPC(djmpc.OffsetFree(predictor, 0.1), djmpc.QuadraticCost(1, 1), steps_per_solve=3),
    ):

        def run(noise, controller=controller):
            return djmpc.simulate(plant, controller, djmpc.Reference(y=1.0), steps=8, noise=noise)

        jax.jit(jax.vmap(jax.vmap(run)))(noise.reshape(2, 3, 8, 3))
        jax.jit(jax.vmap(run))(noise)


def factorisations(dtype):
    rng = np.random.default_rng(2)

    @jax.jit
    def both(matrix):
        L = linalg.lower_factor(matrix, len(matrix))
        return linalg.solve_lower(L, matrix), linalg.solve_lower(L, matrix, transpose=True)

    for shape in ((1, 1), (3, 7), (13, 65)):
        both(rng.normal(size=shape).astype(dtype))
        both(np.zeros(shape, dtype))


class Call(NamedTuple):
    name: str
    state: int
    arguments: list
    results: list


@pytest.fixture(scope="module")
def calls():
    """Every call that these problems make, with the installed kernel's results."""
    recorded = []
    ffi_call = jax.ffi.ffi_call

    def recording(name, shapes, input_output_aliases):
        def keep(*buffers):
            copies = jax.tree.map(np.array, buffers)
            recorded.append(Call(name, len(input_output_aliases), *copies))
            return buffers[1]

        handler = ffi_call(name, shapes, input_output_aliases=input_output_aliases)
        return lambda *given: jax.pure_callback(keep, shapes, given, list(handler(*given)))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.ffi, "ffi_call", recording)
        for dtype in (np.float64, np.float32):
            with np.errstate(invalid="ignore"):
                planted_problems(dtype)
            closed_loops(dtype)
            factorisations(dtype)
    jax.clear_caches()
    return recorded


def encoded(call, instructions):
    """The call as `replay.c` reads it."""

    def numbers(*values):
        return np.array(values, np.int64).tobytes()

    def header(array):
        return numbers(XLA_TYPES[array.dtype.name], array.ndim, *array.shape, array.nbytes)

    new = call.results[call.state :]
    pieces = [f"{call.name}_{instructions}".encode().ljust(64, b"\0")]
    pieces.append(numbers(len(call.arguments) - call.state, call.state, len(new)))
    pieces += [header(array) + array.tobytes() for array in call.arguments]
    pieces += [header(array) for array in new]
    return b"".join(pieces)


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    """The command that replays calls on a sanitised library, which has a plain C99 copy too."""
    folder = tmp_path_factory.mktemp("sanitised")
    plain = {f"{name}_plain": flags for name, flags in build.PRECISIONS.items()}
    variants = build.variants() | plain
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "variants", lambda: variants)
        build.compile_library(folder / "kernel.so", [*WARNINGS, *SANITISERS])
    source = Path(__file__).with_name("replay.c")
    options = [*SANITISERS, f"-I{jax.ffi.include_dir()}", "-o", folder / "replay", "-ldl"]
    subprocess.run([*build.compiler(), source, *options], check=True)
    return [folder / "replay", folder / "kernel.so"]


@pytest.mark.parametrize("instructions", ["plain", *build.INSTRUCTION_SETS])
def test_no_call_leaves_its_buffers_and_every_copy_gives_the_same(instructions, calls, replay):
    order = ["plain", *build.INSTRUCTION_SETS]
    if order.index(instructions) > order.index(library().instructions):
        pytest.skip(f"this processor has no {instructions}")
    assert len({call.name for call in calls}) == 12
    given = b"".join(encoded(call, instructions) for call in calls)
    finished = subprocess.run(replay, input=given, capture_output=True)
    assert finished.returncode == 0, finished.stderr.decode()

    answers = io.BytesIO(finished.stdout)
    for call in calls:
        replayed = [np.frombuffer(answers.read(a.nbytes), a.dtype) for a in call.results[:-1]]
        if call.name.endswith("float64"):  # In float32, rounding decides borderline statuses.
            expected = answer(call, call.results)
            scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            np.testing.assert_allclose(answer(call, replayed), expected, atol=1e-8 * scale)


def answer(call, results):
    """The part of a call's results that is unique."""
    if re.search("solve|step", call.name):
        return results[call.state].ravel()  # After the warm start.
    if "lower_factor" in call.name:
        L = results[0].reshape(call.results[0].shape)
        L = L[..., : L.shape[-1], :]
        return L @ L.mT
    return results[0].ravel()


def test_the_status_codes_are_those_of_python():
    codes = re.findall(r"STATUS_(\w+) = (\d+)", (build.SOURCES / "status.h").read_text())
    assert len(codes) == 7
    for name, code in codes:
        assert jax.tree.leaves(getattr(djmpc.Status, name.lower())) == [int(code)]
