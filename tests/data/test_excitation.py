import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import djmpc
from tests import literal

KEY = jax.random.key(0)


def report(u, order, **options):
    return djmpc.excitation(djmpc.Trajectory(u, u), order, **options)


@given(sines=st.integers(1, 5), exponent=st.integers(-8, 8))
def test_each_sine_adds_two_orders_in_any_units(sines, exponent):
    wave = np.sin(np.outer(np.arange(100), 0.5 * np.arange(1, sines + 1))).sum(axis=1)
    noise = np.random.default_rng(0).normal(size=100)
    assert report(np.c_[10.0**exponent * wave, noise], 12).order_reached == 2 * sines


def test_samples_needed_is_exact_and_the_margin_is_numpys():
    u = np.random.default_rng(1).normal(size=(3000, 2)) * [1, 50]
    needed = report(u, 5).samples_needed
    assert report(u[:needed], 5).ok
    assert "too few samples" in str(report(u[: needed - 1], 5))
    expected = np.linalg.svd(literal.hankel(u, 5), compute_uv=False)[-1]
    assert report(u, 5).smallest_singular_value == pytest.approx(expected)


def test_a_constant_input_is_named():
    u = np.c_[np.random.default_rng(2).normal(size=50), np.ones(50)]
    assert report(u, 3).order_reached == 1
    assert report(u, 3, affine=True).order_reached == 0
    assert "u[1] never moves" in str(report(u, 3))


@pytest.mark.parametrize("name", djmpc.signals.__all__)
def test_signals_are_bounded_and_exciting(name):
    u = np.asarray(getattr(djmpc.signals, name)(200, 2, lower=[0, -5], upper=[1, -3], key=KEY))
    assert u.shape == (200, 2)
    assert np.all((u >= [0, -5]) & (u <= [1, -3]))
    assert np.all(np.ptp(u, axis=0) > [0.7, 1.4])
    assert report(u, 30, affine=True).ok


def test_prbs_holds_and_multisine_keeps_to_its_band():
    bits = np.asarray(djmpc.signals.prbs(31, hold=3, key=KEY))[:, 0]
    assert set(bits) == {-1, 1}
    assert np.all(np.flatnonzero(np.diff(bits)) % 3 == 2)
    wave = np.asarray(djmpc.signals.multisine(100, band=(0.095, 0.205), key=KEY))[:, 0]
    assert list(np.flatnonzero(np.abs(np.fft.rfft(wave)) > 1e-9)) == list(range(10, 21))
    with pytest.raises(ValueError, match="band"):
        djmpc.signals.multisine(10, band=(0.01, 0.02), key=KEY)


@pytest.mark.parametrize("kind", ["constant", "sine", "copy", "delayed copy"])
def test_an_input_that_no_neighbour_could_give_is_refused_at_construction(kind):
    first, second, y = np.random.default_rng(3).normal(size=(3, 80))
    third = {
        "constant": np.ones(80),
        "sine": np.sin(np.arange(80)),
        "copy": 2 * first,
        "delayed copy": np.roll(first, 1),
    }[kind]
    with pytest.raises(ValueError, match="not persistently exciting"):
        djmpc.SPC(djmpc.Trajectory(np.c_[first, second, third], y), lag=2, horizon=4)
