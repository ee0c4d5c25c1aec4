import os
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import djmpc
from tests.predictors.test_contract import NOISY, PAST, PREDICTORS, SIZES, SYSTEM

COST = djmpc.QuadraticCost(1.0, 0.1)


def version_1_controller():
    """The controller in `version-1.djmpc`. Never write that file again."""
    t = np.arange(30.0)
    data = djmpc.Trajectory(t**2 % 17, t**3 % 13, input_names=["Ventil °"], dt=0.5)
    predictor = djmpc.RobustHankel(
        [data, data[3:]], lag=2, horizon=4, lambda_alpha=0.25, lambda_sigma=8.0, affine=True
    )
    return djmpc.MPC(
        djmpc.OffsetFree(djmpc.Rescaled(predictor, [1.0, 2.0], 4.0), 0.125),
        djmpc.QuadraticCost(2.0, [[0.5]]) + djmpc.InputMoveCost(0.25),
        constraints=[
            djmpc.InputBounds(-np.inf, 3.0),
            djmpc.Soft(djmpc.Polytope(y=[[1.0]], upper=2.0), 64.0, linear=1.0),
        ],
        terminal=djmpc.ArtificialEquilibrium(16.0),
        steps_per_solve=2,
        solver=djmpc.ActiveSet(max_iterations=50),
    )


FIXTURE = Path(__file__).with_name("version-1.djmpc")


def test_a_version_1_file_opens_whole():
    assert eqx.tree_equal(djmpc.load(FIXTURE), version_1_controller())
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded to float32"):
        djmpc.load(FIXTURE)


@pytest.mark.parametrize("name", [*PREDICTORS, "model"])
def test_every_predictor_comes_back(name, tmp_path):
    predictor = (
        djmpc.StateSpace(SYSTEM.plant, **SIZES)
        if name == "model"
        else PREDICTORS[name](NOISY, 0.3, 2.0, affine=True)
    )
    parts = {
        "constraints": [djmpc.RateBounds(-1, 1), djmpc.OutputBounds(-9, 9)],
        "terminal": djmpc.TerminalSet(2.0),
    }
    djmpc.save(controller := djmpc.MPC(predictor, COST, **parts), tmp_path / "c")
    assert eqx.tree_equal(djmpc.load(tmp_path / "c"), controller)


def test_damage_is_an_error_or_harmless(tmp_path):
    content, path, rng, refused = FIXTURE.read_bytes(), tmp_path / "c", np.random.default_rng(0), 0
    for i, position in enumerate(rng.integers(len(content), size=100)):
        path.write_bytes(
            content[:position]
            + (bytes([content[position] ^ 0x55]) + content[position + 1 :]) * (i % 4 > 0)
        )
        try:
            loaded = djmpc.load(path)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert eqx.tree_equal(loaded, version_1_controller())
    assert refused > 50


def test_a_newer_file_and_a_failed_save(tmp_path, monkeypatch):
    with zipfile.ZipFile(path := tmp_path / "c", "w") as archive:
        archive.writestr("controller.json", '{"format": 2}')
    with pytest.raises(ValueError, match="Upgrade djmpc"):
        djmpc.load(path)

    class Own(djmpc.InputBounds):
        pass

    before = path.read_bytes()
    with pytest.raises(ValueError, match="code of your own"):
        djmpc.save(version_1_controller().replace(constraints=[Own(0, 1)]), path)
    monkeypatch.setattr(os, "fsync", lambda _: os.stat(tmp_path / "the disk is gone"))
    with pytest.raises(FileNotFoundError):
        djmpc.save(version_1_controller(), path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


WITHOUT_DJMPC = """
import sys
sys.modules["djmpc"] = sys.modules["equinox"] = None
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
step = jax.export.deserialize(bytearray(open("step", "rb").read()))
log, memory, answers = np.load("log.npz"), np.zeros(step.in_avals[0].shape), []
for u, y in zip(log["u"], log["y"]):
    memory, answer, ok = step.call(memory, u, y, np.zeros(1), np.ones(2))
    assert ok
    answers.append(answer)
np.save("answers", answers)
"""


def test_the_exported_step_runs_without_djmpc(tmp_path):
    controller = djmpc.MPC(
        PREDICTORS["robust"](NOISY, 0.3, 20.0), COST, constraints=[djmpc.InputBounds(-0.1, 0.1)]
    )
    run = djmpc.simulate(
        SYSTEM.plant, controller, djmpc.Reference(y=1.0), steps=12, past=PAST, x0=1.0
    )
    djmpc.export_step(controller, tmp_path / "step")
    np.savez(tmp_path / "log", u=np.vstack([PAST.u, run.u]), y=np.vstack([PAST.y, run.y]))
    subprocess.run([sys.executable, "-c", WITHOUT_DJMPC], cwd=tmp_path, check=True)
    assert 0 <= 0.1 - np.abs(run.u).max() < 1e-14
    np.testing.assert_allclose(np.load(tmp_path / "answers.npy")[1:-1], run.u, atol=1e-10)
