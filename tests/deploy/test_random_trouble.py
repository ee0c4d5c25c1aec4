"""Random sequences of all that can happen to a `RealTime`, against DAQP on the true plant."""

import copy
import pickle

import daqp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import djmpc
from tests.running import (
    DIRECT,
    GAINS,
    HORIZON,
    LIMIT,
    MOVE_WEIGHT,
    POLE,
    RATE,
    REST,
    Tank,
    mpc,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(fallback|sensor):RuntimeWarning")


def values(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda n: n / 100)


EVENTS = st.one_of(
    st.tuples(st.just("read"), st.sampled_from([np.nan, None, np.ma.masked, 9.9e37, -1e8])),
    st.tuples(st.just("manual"), values(-2.6, 2.6)),
    st.tuples(st.just("overridden"), values(-2, 2)),
    st.tuples(st.just("setpoint"), values(-3, 3)),
    st.tuples(st.just("load"), values(-3, 3)),
    st.tuples(st.just("Q"), values(0.1, 10)),
    st.tuples(st.just("limit"), values(0.1, 2) | st.just(np.inf)),
    st.tuples(st.just("ceiling"), values(-2, 2) | st.just(np.inf)),
    st.tuples(st.just("restart"), st.sampled_from([copy.deepcopy, pickle.dumps])),
)


class Scene:
    """A loop, its plant, and the problem as it now stands."""

    def __init__(self):
        self.now = {"setpoint": 1.0, "load": 0.0, "Q": 1.0, "limit": LIMIT, "ceiling": np.inf}
        self.tank, self.gap = Tank(), 0
        self.loop = djmpc.RealTime(self.controller(), REST, djmpc.Reference(y=1.0))

    def controller(self):
        plain = mpc(self.now["Q"], self.now["limit"])
        ceiling = djmpc.OutputBounds(-np.inf, self.now["ceiling"])
        return plain.replace(constraints=[*plain.constraints, ceiling])

    def change(self, name, value):
        if name == "restart":
            twin = value(self.loop)
            self.loop = pickle.loads(twin) if isinstance(twin, bytes) else twin
        elif name in self.now:
            self.now[name] = value
            if name == "setpoint":
                self.loop.reference = djmpc.Reference(y=value)
            elif name != "load":
                self.loop.controller = self.controller()

    def optimum(self):
        """Return the best first input, or None if no plan meets the constraints."""
        steps, (last, load) = np.arange(HORIZON), self.tank.last
        memory = np.tril(POLE ** (steps[:, None] - steps - 1.0), -1)
        response = GAINS[0] * memory + DIRECT[0] * np.eye(HORIZON)
        free = POLE**steps * self.tank.x + GAINS[1] * load * memory.sum(axis=1)
        moves, before = np.eye(HORIZON) - np.eye(HORIZON, k=-1), last * (steps == 0)
        Q, limit = self.now["Q"], np.full(HORIZON, self.now["limit"])
        hessian = Q * response.T @ response + MOVE_WEIGHT * moves.T @ moves
        linear = Q * response.T @ (free - self.now["setpoint"]) - MOVE_WEIGHT * moves.T @ before
        upper = np.r_[limit, before + RATE, self.now["ceiling"] - free]
        lower = np.r_[-limit, before - RATE, np.full(HORIZON, -np.inf)]
        rows = np.vstack([np.eye(HORIZON), moves, response])
        bounds = np.clip([upper, lower], -1e30, 1e30)
        u, _, flag, _ = daqp.solve(hessian, linear, rows, *bounds, primal_tol=1e-10)
        return u[0] if flag > 0 else None

    def checked_step(self):
        u, last, limit = self.loop.step()[0], self.tank.last[0], self.now["limit"]
        assert abs(u) <= limit
        if abs(last) - RATE <= limit:
            assert abs(u - last) <= RATE + 1e-12
        optimum = self.optimum()
        assert self.loop.ok == (optimum is not None and self.gap <= 10)
        if optimum is not None:
            assert u == pytest.approx(optimum, abs=1e-7)
        return u

    def sample(self, name="", value=None):
        u = value if name == "manual" else self.checked_step()
        applied = np.array([value if name == "overridden" else u, self.now["load"]])
        y = self.tank.apply(applied)
        self.loop.observe(applied, value if name == "read" else y)
        self.gap = self.gap + 1 if name == "read" else 0
        return y


@pytest.mark.parametrize("backend", ["default", "jax"])
@settings(max_examples=60)
@given(st.lists(st.tuples(EVENTS, st.sampled_from([1, 2, 13])), min_size=4, max_size=12))
def test_the_loop_is_safe_throughout_and_returns_to_its_setpoint(backend, events):
    with djmpc.use_backend(djmpc.backend() if backend == "default" else backend):
        scene = Scene()
        for (name, value), samples in events:
            scene.change(name, value)
            for _ in range(samples):
                scene.sample(name, value)
        for change in [("limit", LIMIT), ("ceiling", np.inf), ("setpoint", 0.3), ("Q", 1.0)]:
            scene.change(*change)
        scene.change("load", 0.5)
        outputs = [scene.sample() for _ in range(70)]
    assert outputs[-1] == pytest.approx(0.3, abs=1e-3)
