import sys

import control
import numpy as np
import pytest

import djmpc
from tests.helpers import random_system


def test_python_control_both_ways():
    rng = np.random.default_rng(0)
    system, u = random_system(rng), rng.normal(size=(9, 2))
    theirs = djmpc.to_control(system.plant, dt=0.5)
    data = djmpc.from_control(control.forced_response(theirs, 0.5 * np.arange(9), u.T))
    np.testing.assert_allclose(data.y, system.respond(u)[0], atol=1e-12)
    np.testing.assert_allclose(
        djmpc.record(djmpc.from_control(theirs), data.u).y, data.y, atol=1e-12
    )
    back = djmpc.to_control(data)
    np.testing.assert_array_equal(back.inputs, u.T)
    assert back.time[-1] == 4
    assert djmpc.to_control(system.plant).isdtime(strict=True)


def test_a_continuous_system_is_never_taken_for_a_discrete_one():
    lag = control.tf([1], [1, 1])
    with pytest.raises(ValueError, match="continuous"):
        djmpc.from_control(lag)
    y = djmpc.record(djmpc.from_control(lag, dt=0.1), np.ones(20)).y[:, 0]
    np.testing.assert_allclose(y, 1 - np.exp(-0.1 * np.arange(20)), atol=1e-12)


def test_a_missing_extra_names_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r'pip install "djmpc\[control\]"'):
        djmpc.to_control(djmpc.plants.four_tank())
