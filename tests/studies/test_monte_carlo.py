import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from tests.helpers import compilations
from tests.studies.release import study as release

KEY = jax.random.key(7)


def experiment(key, scale=1.0):
    x = scale * jax.random.normal(key, (3,))
    return {
        "x": 1e6 + x,
        "high": x > 1,
        "status": djmpc.Status.where(x[0] > 0, djmpc.Status.solved, djmpc.Status.infeasible),
    }


def expected(runs):
    return np.array(
        [1e6 + jax.random.normal(jax.random.fold_in(KEY, i), (3,)) for i in range(runs)]
    )


@pytest.mark.parametrize("chunk_size", [None, 1, 7, 100])
def test_a_run_depends_on_the_key_and_its_number_alone(chunk_size):
    for call in (djmpc.monte_carlo, eqx.filter_jit(djmpc.monte_carlo)):
        result = call(experiment, runs=37, key=KEY, chunk_size=chunk_size)
        np.testing.assert_allclose(result["x"], expected(37), rtol=1e-15)
        assert np.all((result["status"] == djmpc.Status.solved) == (expected(37)[:, 0] > 1e6))


def test_summary_equals_numpy():
    found, x = (
        djmpc.monte_carlo(experiment, runs=37, key=KEY, summary=True, chunk_size=7),
        expected(37),
    )
    assert found.runs == 37
    for name, reduce in {
        "mean": np.mean,
        "variance": np.var,
        "minimum": np.min,
        "maximum": np.max,
    }.items():
        np.testing.assert_allclose(getattr(found, name)["x"], reduce(x, axis=0), rtol=1e-9)
    np.testing.assert_array_equal(found.count["high"], np.sum(x > 1e6 + 1, axis=0))
    assert found.count["status"] == np.sum(x[:, 0] <= 1e6)


def test_new_keys_counts_and_bound_values_do_not_recompile():
    arguments = [
        (eqx.Partial(experiment, scale=jnp.array(s, float)), jax.random.key(s)) for s in (1, 2)
    ]
    djmpc.monte_carlo(arguments[0][0], runs=200, key=arguments[0][1])
    with compilations() as events:
        result = djmpc.monte_carlo(arguments[1][0], runs=300, key=arguments[1][1])
    assert not events
    assert np.std(result["x"]) == pytest.approx(2, rel=0.1)


def test_gradient_through_a_study():
    def mean(scale):
        return djmpc.monte_carlo(lambda key: experiment(key, scale)["x"], runs=37, key=KEY).sum()

    assert jax.grad(mean)(2.0) == pytest.approx(np.sum(expected(37) - 1e6))


def test_sweep_has_an_axis_a_parameter_and_common_keys():
    def function(params, key):
        return params["b"] * experiment(key)["x"] + params["a"]

    grid = {"b": [1, 2, 3], "a": [0, 5]}
    want = np.array([[b * expected(5) + a for a in grid["a"]] for b in grid["b"]])
    np.testing.assert_allclose(djmpc.sweep(function, grid, runs=5, key=KEY), want, rtol=1e-15)
    np.testing.assert_allclose(
        jax.jit(lambda: djmpc.sweep(function, grid, runs=5, key=KEY))(), want, rtol=1e-15
    )
    np.testing.assert_allclose(
        djmpc.sweep(function, grid, runs=5, key=KEY, summary=True).mean, want.mean(axis=2)
    )


def test_progress_and_refusals(capsys):
    djmpc.monte_carlo(experiment, runs=37, key=KEY)
    assert capsys.readouterr().err == ""
    djmpc.monte_carlo(experiment, runs=37, key=jax.random.PRNGKey(0), progress=True)
    assert "/37" in capsys.readouterr().err
    with pytest.raises(ValueError, match="summary=True"):
        djmpc.monte_carlo(lambda key: jnp.zeros(10_000), runs=10**6, key=KEY)
    with pytest.raises(ValueError, match="one JAX key"):
        djmpc.monte_carlo(experiment, runs=3, key=0)


def test_batched_factorisations_of_the_user_do_not_deadlock():
    code = (
        "import djmpc, jax; djmpc.monte_carlo(lambda k: jax.numpy.linalg.qr("
        "jax.random.normal(k, (200, 60)))[1][0, 0], runs=1000, key=jax.random.key(0), chunk_size=8)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


KILLED = """
import os, signal, sys, djmpc, jax
from djmpc.studies.checkpoint import Checkpoint
from tests.studies.test_monte_carlo import KEY, experiment
jax.config.update("jax_enable_x64", True)
save = Checkpoint.save
Checkpoint.save = lambda self, block, result: (
    os.kill(os.getpid(), signal.SIGKILL) if block == 4 else save(self, block, result)
)
djmpc.monte_carlo(experiment, runs=37, key=KEY, chunk_size=4, checkpoint=sys.argv[1])
"""


def test_a_killed_study_resumes_with_identical_results(tmp_path, request):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=request.config.rootpath)
    assert killed.returncode == -9
    blocks = sorted(tmp_path.glob("*/*.npz"))
    assert len(blocks) == 4
    blocks[1].write_bytes(blocks[1].read_bytes()[:100])
    untouched = blocks[2].stat().st_mtime_ns

    options = {"runs": 37, "key": KEY, "chunk_size": 4}
    resumed = djmpc.monte_carlo(experiment, checkpoint=tmp_path, **options)
    assert eqx.tree_equal(resumed, djmpc.monte_carlo(experiment, **options))
    assert blocks[2].stat().st_mtime_ns == untouched
    with pytest.raises(ValueError, match="its runs is 37, not 38"):
        djmpc.monte_carlo(experiment, checkpoint=tmp_path, **options | {"runs": 38})
    with pytest.raises(ValueError, match="other results"):
        djmpc.monte_carlo(lambda key: experiment(key, 2.0), checkpoint=tmp_path, **options)


def test_a_checkpoint_of_the_first_release_resumes(tmp_path):
    shutil.copytree(Path(release.__file__).with_name("checkpoint"), tmp_path, dirs_exist_ok=True)
    kept = tmp_path / "host-0" / "1.npz"
    written = kept.stat().st_mtime_ns
    resumed = djmpc.monte_carlo(release.experiment, checkpoint=tmp_path, **release.SETTINGS)
    assert kept.stat().st_mtime_ns == written
    with np.load(kept) as block:
        np.testing.assert_array_equal(resumed["iterations"][64:128], block["arr_1"])
    anew = djmpc.monte_carlo(release.experiment, **release.SETTINGS)
    np.testing.assert_allclose(resumed["error"], anew["error"], rtol=0, atol=1e-12)
