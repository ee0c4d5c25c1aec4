"""The invariance contract: the same problem in other units gives the same closed loop.

A case writes its controller once, with every number passed through a `Units`. `check_invariance`
then runs it in plain units and in random ones, on a plant that stays in plain units and float64.
"""

from typing import NamedTuple

import jax
import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

import djmpc

OFFSET = 1000
"""The largest operating point, in spreads of the signal."""
TOLERANCE = {np.float64: 1e-6, np.float32: 1e-2}
"""In spreads of the signal."""
FLAGS = [djmpc.Status[status] for status in (djmpc.Status.low_precision, djmpc.Status.inaccurate)]


class Units(NamedTuple):
    """A logged value is scale × (plain value + offset), and a cost `cost` times the plain one."""

    u_scale: np.ndarray
    y_scale: np.ndarray
    u_offset: np.ndarray
    y_offset: np.ndarray
    cost: float = 1.0

    @classmethod
    def plain(cls, log):
        m, p = log.u.shape[1], log.y.shape[1]
        return cls(np.ones(m), np.ones(p), np.zeros(m), np.zeros(p))

    @classmethod
    def drawn(cls, seed, log, *, offsets=True, decades=6, alike=False):
        """Random units for the signals of a plain log. Half the draws lie at an end of a range.

        With `alike` the outputs share one scale, for a problem that adds up their squares.
        """
        rng = np.random.default_rng(seed)

        def within(limit, size=None):
            return limit * np.clip(rng.uniform(-2, 2, size), -1, 1)

        u_spread, y_spread = np.std(np.asarray(log.u), axis=0), np.std(np.asarray(log.y), axis=0)
        return cls(
            u_scale=10 ** within(decades, len(u_spread)),
            y_scale=10 ** within(decades, 1 if alike else len(y_spread)) * np.ones(len(y_spread)),
            u_offset=offsets * within(OFFSET, len(u_spread)) * u_spread,
            y_offset=offsets * within(OFFSET, len(y_spread)) * y_spread,
            cost=10 ** within(8),
        )

    def u(self, plain):
        return self.u_scale * (np.asarray(plain, float) + self.u_offset)

    def y(self, plain):
        return self.y_scale * (np.asarray(plain, float) + self.y_offset)

    def du(self, plain):
        """For a difference of inputs, such as a rate bound."""
        return self.u_scale * np.asarray(plain, float)

    def dy(self, plain):
        return self.y_scale * np.asarray(plain, float)

    def R(self, plain):
        """For a weight on the inputs: a number, a diagonal or a matrix."""
        return self.cost * _weight(plain, self.u_scale)

    def Q(self, plain):
        return self.cost * _weight(plain, self.y_scale)

    def log(self, plain):
        return djmpc.Trajectory(self.u(plain.u), self.y(plain.y))

    def plain_u(self, u):
        return np.asarray(u, float) / self.u_scale - self.u_offset

    def plain_y(self, y):
        return np.asarray(y, float) / self.y_scale - self.y_offset


def _weight(plain, scale):
    return np.asarray(plain) / (np.outer(scale, scale) if np.ndim(plain) == 2 else scale**2)


class Loop(NamedTuple):
    """A closed loop in plain units, with the message of each step's status."""

    u: np.ndarray
    y: np.ndarray
    statuses: list


def closed_loop(controller, reference, system, units, steps=25, noise=0.0):
    """Run a controller, which works in `units`, on a plain `System` that starts at rest."""
    m, p, lag, _ = controller.sizes
    rest = djmpc.Trajectory(units.u(np.zeros((lag, m))), units.y(np.zeros((lag, p))))
    state, x = controller.init(rest, reference), None
    loop = Loop([], [], [])
    for error in noise * np.random.default_rng(0).uniform(-1, 1, (steps, p)):
        u, state, info = controller.step(state, reference)
        (y,), x = system.respond([units.plain_u(u)], x)
        state = controller.observe(state, u, units.y(y + error))
        loop.u.append(units.plain_u(u))
        loop.y.append(y)
        loop.statuses.append(djmpc.Status[info.status])
    return Loop(np.array(loop.u), np.array(loop.y), loop.statuses)


def assert_same(found, expected, log, dtype=np.float64):
    """Compare two loops. A float32 one may end early, at a status that names float64."""
    flags = [step for step, message in enumerate(found.statuses) if message in FLAGS]
    steps = flags[0] if flags and dtype == np.float32 else len(found.statuses)
    assert found.statuses[:steps] == expected.statuses[:steps]
    for name in "uy":
        spread = np.std(np.asarray(getattr(log, name)), axis=0)
        error = np.abs(getattr(found, name) - getattr(expected, name))[:steps] / spread
        assert error.max(initial=0) <= TOLERANCE[dtype], f"{name} is off by {error.max():.2g}"
    return steps


def check_invariance(run, log, dtype, *, examples=6, flagged=False, **options):
    """Check `run(units) -> Loop` against plain units in float64. `options` go to `Units.drawn`.

    Unless it may be `flagged`, float32 must carry the problem to its end.
    """

    def compare(found, expected):
        steps = assert_same(found, expected, log, dtype)
        assert flagged or steps == len(expected.statuses), found.statuses[steps]

    return compare_units(run, compare, log, dtype, examples, **options)


def compare_units(run, compare, log, dtype, examples, **options):
    """Call `compare(found, expected)` for random units, and return the result in plain ones."""
    expected = run(Units.plain(log))

    @settings(max_examples=examples)
    @given(st.integers(0, 2**32))
    @example(1)
    def check(seed):
        units = Units.drawn(seed, log, **options)
        with jax.enable_x64(dtype == np.float64):
            found = run(units)
        compare(found, expected)

    check()
    return expected
