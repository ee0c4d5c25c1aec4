import json
import shutil

import jax
import numpy as np
import pytest

import djmpc
from djmpc.studies import identity

KEY = jax.random.key(0)
RUNS = 80


def scaled(scale):
    return lambda key: scale * jax.random.normal(key)


def study(experiment, folder=None, **options):
    options = {"runs": RUNS, "chunk_size": 4} | options
    return djmpc.monte_carlo(experiment, key=KEY, checkpoint=folder, **options)


def directly(experiment):
    return jax.vmap(lambda i: experiment(jax.random.fold_in(KEY, i)))(np.arange(RUNS))


def files(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("*/*")}


def assert_refused(experiment, folder, call=study):
    before = files(folder)
    with pytest.raises(ValueError, match="another study"):
        call(experiment, folder)
    assert files(folder) == before


def assert_resumes(experiment, folder, **options):
    found = study(experiment, folder, **options)
    np.testing.assert_allclose(found, directly(experiment), rtol=1e-12)


def as_format_1(folder):
    path = folder / "host-0" / "study.json"
    record = json.loads(path.read_text())
    names = "key", "runs", "block size", "summary", "grid"
    path.write_text(json.dumps({"format": 1} | {name: record[name] for name in names}))
    for block in folder.glob("*/*.npz"):
        with np.load(block) as arrays:
            values = arrays["arr_0"]
        np.savez(block, values)


def swap(a, b):
    content = a.read_bytes()
    a.write_bytes(b.read_bytes())
    b.write_bytes(content)


def test_an_edit_that_no_stored_run_shows_is_refused(tmp_path):
    study(lambda key: jax.random.normal(key) > 6.0, tmp_path)
    assert_refused(lambda key: jax.random.normal(key) > 5.0, tmp_path)
    assert_refused(lambda key: jax.random.normal(key) >= 6.0, tmp_path)


def test_damaged_swapped_and_foreign_blocks_are_computed_again(tmp_path):
    study(scaled(1.0), tmp_path / "own")
    study(scaled(2.0), tmp_path / "other")
    own = tmp_path / "own" / "host-0"
    (own / "0.npz").write_bytes(b"")
    (own / "1.npz").write_bytes((own / "1.npz").read_bytes()[:-30])
    flipped = bytearray((own / "2.npz").read_bytes())
    flipped[flipped.rindex(np.asarray(study(scaled(1.0))[8:12]).tobytes())] ^= 1
    (own / "2.npz").write_bytes(flipped)
    swap(own / "3.npz", own / "4.npz")
    shutil.copy(tmp_path / "other" / "host-0" / "5.npz", own)
    assert_refused(scaled(2.0), own.parent)
    assert_resumes(scaled(1.0), own.parent)
    assert (own / "5.rejected").exists()


@pytest.mark.parametrize("old_format", [False, True])
def test_without_its_record(tmp_path, old_format):
    study(scaled(1.0), tmp_path)
    if old_format:
        as_format_1(tmp_path)
    (tmp_path / "host-0" / "study.json").unlink()
    blocks = files(tmp_path)
    assert_refused(scaled(2.0), tmp_path)
    for _ in range(2):
        assert_resumes(scaled(1.0), tmp_path, chunk_size=4 if old_format else None)
    assert blocks.items() < files(tmp_path).items()


def test_rounding_in_a_constant_is_no_other_study(tmp_path):
    study(scaled(0.3), tmp_path)
    before = files(tmp_path)
    assert_resumes(scaled(0.1 + 0.2), tmp_path)
    assert files(tmp_path) == before


def test_after_an_upgrade_the_results_decide(tmp_path, monkeypatch):
    study(scaled(2.0), tmp_path)
    (tmp_path / "host-0" / "19.npz").unlink()
    monkeypatch.setattr(identity, "_versions", lambda: {"djmpc": "later"})
    assert_refused(scaled(3.0), tmp_path)
    assert_refused(lambda key: jax.random.normal(key), tmp_path)
    kept = files(tmp_path)["7.npz"]
    assert_resumes(lambda key: jax.random.normal(key) + jax.random.normal(key), tmp_path)
    assert files(tmp_path)["7.npz"] == kept


def test_format_1_is_checked_at_every_point(tmp_path):
    def grid(scale, folder):
        def experiment(params, key):
            return (1 + scale * (params["a"] == 2)) * jax.random.normal(key)

        options = {"runs": 4, "key": KEY, "checkpoint": folder}
        return djmpc.sweep(experiment, {"a": np.arange(20.0)}, **options)

    grid(1.0, tmp_path)
    as_format_1(tmp_path)
    assert_refused(2.0, tmp_path, grid)


def test_format_1_is_checked_in_every_block_and_becomes_format_2(tmp_path):
    study(scaled(1.0), tmp_path)
    as_format_1(tmp_path)
    own = tmp_path / "host-0"
    swap(own / "2.npz", own / "7.npz")  # Neither is in the spread.
    assert_refused(scaled(1.0), tmp_path)
    swap(own / "2.npz", own / "7.npz")
    (own / "0.npz").write_bytes(b"")
    assert_refused(scaled(2.0), tmp_path)
    assert_resumes(scaled(1.0), tmp_path)
    assert json.loads((own / "study.json").read_text())["format"] == 2
    swap(own / "2.npz", own / "7.npz")
    assert_resumes(scaled(1.0), tmp_path)
