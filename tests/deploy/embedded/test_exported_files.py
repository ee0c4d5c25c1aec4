"""What `export_c` writes and refuses, and how its files fit into a user's program."""

import ctypes
import json
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest

import djmpc
from djmpc.app.cli import main
from tests.deploy.embedded.compiled import STRICT, needs_compiler, run_in
from tests.helpers import random_system
from tests.test_combinations import PREDICTORS

pytestmark = needs_compiler

SYSTEM = random_system(np.random.default_rng(0), n=1, m=2, p=1)
LOG = SYSTEM.log(np.random.default_rng(1), 80, noise=0.01)[0]
COST = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(0.1)
HOSTILE = 'a */ int b; /* ??/\n#error "c" \\\u202e$name\0'


def controller_for(log=LOG, unit=1.0, level=0.0, cost=None):
    limits = [
        djmpc.InputBounds(level - unit, level + unit),
        djmpc.MeasuredDisturbance(1),
        djmpc.SensorRange(level - 50 * unit, level + 50 * unit),
    ]
    predictor = djmpc.SPC(log, lag=1, horizon=2, affine=True)
    return djmpc.MPC(predictor, cost or COST, constraints=limits)


CONTROLLER = controller_for()


def test_several_controllers_share_a_file_with_the_user_s_own_names(tmp_path):
    djmpc.export_c(CONTROLLER, tmp_path / "left.c")
    djmpc.export_c(CONTROLLER, tmp_path / "right.c", precision="float")
    explicit = djmpc.ExplicitMPC(CONTROLLER)
    djmpc.export_c(explicit, tmp_path / "first.c", name="locate")
    djmpc.export_c(explicit, tmp_path / "second.c", name="second", precision="float")
    files = "left", "left_self_test", "right", "right_self_test", "first", "second"
    (tmp_path / "all.c").write_text(
        "#define LEFT_NO_MAIN\n#define RIGHT_NO_MAIN\n"
        "int real, copy, solve, INPUTS;\n"
        + "".join(f'#include "{file}.c"\n' for file in files)
        + "int table_rows, LEEWAY, window;\n"
        "int main(void) {\n"
        "    static left_state left; static right_state right; int most;\n"
        "    return left_self_test(&left, &most) + right_self_test(&right, &most);\n"
        "}\n"
    )
    run_in(tmp_path, "cc", *STRICT, "-O2", "all.c", "-o", "all")
    run_in(tmp_path, "./all")


@pytest.mark.skipif(not shutil.which("c++"), reason="There is no C++ compiler.")
def test_cpp_calls_it(tmp_path):
    djmpc.export_c(CONTROLLER, tmp_path / "tank.c")
    (tmp_path / "main.cpp").write_text(
        '#include "tank.h"\n#include <string>\n'
        "int main() {\n"
        "    tank_state state; double rest[2] = {0, 0}, u[TANK_INPUTS];\n"
        "    tank_init(&state, rest, rest);\n"
        '    return std::string(tank_status_name(tank_step(&state, rest, rest, u))) != "solved";\n'
        "}\n"
    )
    run_in(tmp_path, "cc", *STRICT, "-c", "tank.c")
    run_in(tmp_path, "c++", "-std=c++11", *STRICT[1:], "main.cpp", "tank.o", "-o", "main")
    run_in(tmp_path, "./main")


@pytest.mark.skipif(not shutil.which("nm"), reason="There is no nm.")
def test_it_has_no_heap_and_no_mutable_global_and_takes_the_bytes_it_states(tmp_path):
    exported = djmpc.export_c(CONTROLLER, tmp_path / "tank.c", precision="float")
    for level in "-O3", "-Os", "-O0":
        run_in(
            tmp_path,
            "cc",
            *STRICT,
            "-Wdouble-promotion",
            "-fno-stack-protector",
            level,
            "-c",
            "tank.c",
        )
    symbols = [line.split() for line in run_in(tmp_path, "nm", "-S", "tank.o").splitlines()]
    assert {kind.upper() for *_, kind, _ in symbols} <= set("TRUS")
    assert {name.strip("_") for *_, kind, name in symbols if kind == "U"} <= {"memset", "memcpy"}
    tables = sum(int(symbol[1], 16) for symbol in symbols if "_table_" in symbol[-1])
    assert tables == exported.constant_bytes
    assert f"Constants: {tables} bytes" in (tmp_path / "tank.h").read_text()


def test_the_smallest_controller_compiles_without_warnings_when_optimised(tmp_path):
    model = djmpc.StateSpace(
        djmpc.plants.LinearPlant([[0.5]], [[1]], [[1]], [[1]]), lag=1, horizon=1
    )
    djmpc.export_c(djmpc.MPC(model, COST), tmp_path / "tank.c")
    for level in "-O1", "-O2", "-O3":
        run_in(tmp_path, "cc", *STRICT, level, "tank.c", "tank_self_test.c", "-o", "test")
        run_in(tmp_path, "./test")


def test_the_self_test_notices_a_wrong_table_and_fast_math_is_refused(tmp_path):
    source = tmp_path / "tank.c"
    djmpc.export_c(CONTROLLER, source)
    fast = subprocess.run(["cc", "-ffast-math", "-c", source], cwd=tmp_path, capture_output=True)
    assert b"without -ffast-math" in fast.stderr
    source.write_text(re.sub(r"(table_of_theta\[\] = {)", r"\1 1e-3 +", source.read_text()))
    run_in(tmp_path, "cc", "tank.c", "tank_self_test.c", "-o", "test")
    done = subprocess.run([tmp_path / "test"], capture_output=True, text=True)
    assert (done.returncode, "FAILED" in done.stdout) == (1, True)


def test_a_user_s_text_stays_in_its_comment(tmp_path):
    texts = {"input_names": [HOSTILE, "wind"], "output_units": [HOSTILE], "time_unit": "*/"}
    log = djmpc.Trajectory(LOG.u, LOG.y, dt=0.5, input_units=["%", "°C"], **texts)
    for controller in controller_for(log), djmpc.ExplicitMPC(controller_for(log)):
        djmpc.export_c(controller, tmp_path / "tank.c", name="tank")
        run_in(tmp_path, "cc", *STRICT, "-c", "tank.c")
        assert "int b" not in run_in(tmp_path, "cc", "-std=c99", "-E", "tank.h")
        header = (tmp_path / "tank.h").read_text("utf-8")
        assert 'u[1]: "wind", in "°C", a measured disturbance' in header
        assert "Sample time: 0.5" in header


@pytest.mark.parametrize(
    "name", ["", "2x", "a-b", "a b", "é", "x\n", "_x", "int", "class", "new", 3]
)
def test_a_name_that_is_no_identifier_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="no C identifier"):
        djmpc.export_c(CONTROLLER, tmp_path / "tank.c", name=name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("file", ['a"b.c', "tank.h", "tank", "math.c"])
def test_a_file_that_could_not_be_included_is_refused(file, tmp_path):
    with pytest.raises(ValueError, match="cannot be the file's name"):
        djmpc.export_c(CONTROLLER, tmp_path / file, name="tank")


def test_a_header_of_the_user_s_own_is_never_replaced(tmp_path):
    header = tmp_path / "tank.h"
    header.write_text("int mine;")
    with pytest.raises(ValueError, match="would be lost"):
        djmpc.export_c(CONTROLLER, tmp_path / "tank.c")
    assert djmpc.export_c(djmpc.ExplicitMPC(CONTROLLER), tmp_path / "tank.c").files == [
        tmp_path / "tank.c"
    ]
    assert header.read_text() == "int mine;"


def test_what_cannot_run_is_refused_with_its_cause(tmp_path):
    path = tmp_path / "tank.c"
    with pytest.raises(ValueError, match="OSQP is not exported"):
        djmpc.export_c(djmpc.MPC(PREDICTORS["SparseHankel"](), djmpc.EconomicCost(u=1.0)), path)
    with pytest.raises(ValueError, match="not strictly convex"):
        djmpc.export_c(controller_for(cost=djmpc.QuadraticCost(0.0, 0.0)), path)
    with pytest.raises(ValueError, match="takes an MPC"):
        djmpc.export_c(CONTROLLER.predictor, path)


def test_float_is_refused_where_it_would_move_the_inputs(tmp_path):
    """A model has no log to give the operating point, so float must carry all of its level."""
    plant = djmpc.plants.LinearPlant([[0.9]], [[0.1]], [[1.0]])
    controller = djmpc.MPC(djmpc.StateSpace(plant, lag=1, horizon=2), COST)
    far = {"past": djmpc.Trajectory([1e6], [1e6]), "reference": djmpc.Reference(y=1e6 + 1)}
    with pytest.raises(ValueError, match="Float is not accurate enough"):
        djmpc.export_c(controller, tmp_path / "tank.c", precision="float", **far)
    assert not list(tmp_path.iterdir())
    assert djmpc.export_c(controller, tmp_path / "tank.c", precision="float").simulated_error < 1e-5


@pytest.mark.parametrize("precision", ["double", "float"])
def test_a_controller_in_float32_passes_its_self_test(precision, tmp_path):
    with jax.enable_x64(False):
        log = djmpc.Trajectory(np.array(LOG.u) + 300, np.array(LOG.y) + 300)
        cost = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(0.1)
        controller = controller_for(log, level=300.0, cost=cost)
        djmpc.export_c(controller, tmp_path / "tank.c", precision=precision)
    run_in(tmp_path, "cc", *STRICT, "tank.c", "tank_self_test.c", "-o", "test")
    run_in(tmp_path, "./test")


def explicit_function(controller, folder, **options):
    djmpc.export_c(djmpc.ExplicitMPC(controller), folder / "law.c", **options)
    run_in(folder, "cc", *STRICT, "-nostdinc", "-shared", "-fPIC", "law.c", "-o", "law.so")
    function = ctypes.CDLL(folder / "law.so").djmpc_step
    function.argtypes = 5 * [np.ctypeslib.ndpointer(float, flags="C")]

    def call(*arrays):
        u = np.zeros(2)
        return function(*(np.array(array, float) for array in arrays), u), u

    return call


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize(("unit", "level"), [(1e-14, 0.0), (1e14, 0.0), (0.01, 1e4)])
def test_an_explicit_law_gives_the_same_inputs_in_any_units(precision, unit, level, tmp_path):
    log = djmpc.Trajectory(level + unit * LOG.u, level + unit * LOG.y)
    law = explicit_function(controller_for(log, unit, level), tmp_path, precision=precision)
    regions = set()
    for values in np.random.default_rng(0).normal(size=(40, 6)):
        u_past, y_past, u_reference, y_reference = np.split(values, [2, 3, 5])
        past = djmpc.Trajectory([u_past], [y_past])
        expected = CONTROLLER.plan(past, djmpc.Reference(u_reference, y_reference)).u[0]
        region, u = law(*np.split(level + unit * values, [2, 3, 5]))
        np.testing.assert_allclose(
            (u - level) / unit, expected, atol=1e-5 if precision == "float" else 1e-7
        )
        regions.add(region)
    assert -1 not in regions
    assert len(regions) > 2


def test_without_a_plan_an_explicit_law_holds_its_input_and_passes_the_disturbance_on(tmp_path):
    law = explicit_function(CONTROLLER, tmp_path)
    for reading in np.nan, np.inf, 9.9e37, 51.0:
        region, u = law([0.3, 1.0], [reading], [0.0, 3.0], [0.5])
        assert (region, list(u)) == (-1, [0.3, 3.0])
    region, u = law([7.0, 1.0], [0.0], [0.0, np.nan], [0.5])
    assert (region, list(u)) == (-1, [1.0, 1.0])


def test_the_command_writes_a_saved_controller(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    djmpc.save(CONTROLLER, "my-log.djmpc")
    assert main(["export", "my-log.djmpc"]) == 2
    assert "no C identifier" in capsys.readouterr().err
    assert main(["export", "my-log.djmpc", "--output", "tank.c", "--float", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["files"] == ["tank.c", "tank.h", "tank_self_test.c"]
    assert 0 < facts["simulated_error"] < 1e-4
    run_in(tmp_path, "cc", *STRICT, "tank.c", "tank_self_test.c", "-o", "test")
    run_in(tmp_path, "./test")
