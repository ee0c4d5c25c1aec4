"""What happens at a real plant, to every kind of controller."""

import copy
import functools
import pickle

import numpy as np
import pytest

import djmpc
from djmpc import Status
from tests.helpers import compilations
from tests.running import KINDS, LIMIT, RATE, REST, Tank

pytestmark = pytest.mark.filterwarnings("ignore:.*(fallback|sensor):RuntimeWarning")
SETPOINT = djmpc.Reference(y=1.0)


@functools.cache
def _controller(kind):
    return KINDS[kind]()


@pytest.fixture(params=KINDS, scope="module")
def kind(request):
    return request.param


@pytest.fixture
def loop(kind):
    return djmpc.RealTime(_controller(kind), REST, SETPOINT)


def drive(loop, tank, steps, *, sensor=lambda t, y: y, load=0.0):
    """Return a row a sample of the input, the true output and `ok`."""
    rows = []
    for t in range(steps):
        u = np.array([loop.step()[0], load])
        y = tank.apply(u)
        rows.append((u[0], y, loop.ok))
        loop.observe(u, sensor(t, y))
    return np.array(rows).T


def test_bad_readings_change_nothing_from_the_first_sample_on(loop):
    bad = [None, np.nan, 9.9e37, [None], np.ma.masked_array([-1.0], True), -1e9, np.inf]
    expected, _, _ = drive(copy.copy(loop), Tank(), 21)
    flags = []

    def sensor(t, y):
        flags.append(loop.missing[0])
        return bad[t // 3] if t % 3 < 2 else y

    u, _, ok = drive(loop, Tank(), 21, sensor=sensor)
    np.testing.assert_allclose(u, expected, atol=1e-5)
    assert ok.all()
    assert flags == [False, True, True] * 7


def test_a_sensor_that_stays_silent_has_its_status_and_the_loop_stays_closed(loop):
    tank = Tank()
    _, y, ok = drive(loop, tank, 60, sensor=lambda t, y: np.nan)
    assert ok.tolist() == [True] * 11 + [False] * 49
    assert loop.status == Status.sensor_lost
    assert y[-1] == pytest.approx(1, abs=0.02)
    assert drive(loop, tank, 2)[2][-1]


@pytest.mark.parametrize("samples", [1, 9])
def test_the_input_goes_on_from_the_operators(loop, samples):
    tank = Tank()
    drive(loop, tank, 4)
    for _ in range(samples):
        loop.observe([-1.5, 0.0], tank.apply([-1.5, 0.0]))
    u, y, ok = drive(loop, tank, 60)
    assert u[0] == pytest.approx(-1.5 + RATE, abs=1e-6)
    assert np.abs(np.diff(u)).max() <= RATE + 1e-12
    assert ok.all()
    assert y[-1] == pytest.approx(1, abs=0.02)


def test_the_fallback_after_an_operator_holds_their_input_inside_the_bounds(loop):
    tank = Tank()
    drive(loop, tank, 4)
    far = [LIMIT + 2 * RATE, 0.0]  # No input keeps both kinds of bound, so the solve fails.
    loop.observe(far, tank.apply(far))
    assert loop.step()[0] == LIMIT
    assert not loop.ok


def test_a_load_is_bound_by_nothing_and_holds_without_a_forecast(loop):
    tank = Tank()
    load = 2.5  # Beyond the input bounds, in one step beyond the rate bounds.
    _, y, ok = drive(loop, tank, 90, load=load)
    assert ok.all()
    assert loop.step()[1] == load
    assert y[-1] == pytest.approx(1, abs=0.01)


def test_new_bounds_and_weights_take_effect_without_a_bump(kind, loop):
    tank = Tank()
    before, _, _ = drive(loop, tank, 70)
    loop.controller = KINDS[kind](Q=3.0)
    assert loop.step()[0] == pytest.approx(before[-1], abs=0.01)
    narrow = KINDS[kind](Q=3.0, limit=0.7)
    with compilations() as events:
        loop.controller = narrow
        u, _, ok = drive(loop, tank, 3)
    np.testing.assert_allclose(u, 0.7, atol=1e-6)
    assert ok.all()
    assert not events or kind in ("explicit", "distributed")


def test_a_copy_a_pickle_and_a_file_go_on_alike(kind, loop, tmp_path):
    tank = Tank()
    drive(loop, tank, 2, sensor=lambda t, y: None if t else y)
    twins = [copy.copy(loop), copy.deepcopy(loop)]
    if kind != "nonlinear":  # Its lifting is code.
        djmpc.save(loop, tmp_path / "loop")
        twins += [pickle.loads(pickle.dumps(loop)), djmpc.load(tmp_path / "loop")]
    expected = drive(loop, copy.copy(tank), 6)
    for twin in twins:
        assert twin.missing.all()
        np.testing.assert_allclose(drive(twin, copy.copy(tank), 6), expected, atol=1e-9)
