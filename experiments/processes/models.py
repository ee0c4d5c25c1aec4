"""Sampled process models around an operating point, each with one unmeasured load."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, signal

Rate = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


class Entry(NamedTuple):
    """A strictly proper transfer function with a dead time."""

    numerator: ArrayLike
    denominator: ArrayLike
    delay: float


def lag(gain: float, tau: float, delay: float) -> Entry:
    """Return a first-order lag with a dead time."""
    return Entry([gain], [tau, 1], delay)


class Linear:
    """A matrix of entries, with a row an output and a column an input.

    The load has the last column, in `rows` as in `B`. If `rows` has none for it, it adds to the
    first input. For each column, the state holds its entries' states and its past values.
    """

    def __init__(
        self, dt: float, u0: ArrayLike, y0: ArrayLike, rows: Sequence[Sequence[Entry]]
    ) -> None:
        self.dt = dt
        self.u0 = np.array(u0, float)
        self.y0 = np.array(y0, float)
        columns = [_column(entries, dt) for entries in zip(*rows, strict=True)]
        self.A = linalg.block_diag(*(A for A, _, _ in columns))
        self.B = linalg.block_diag(*(B for _, B, _ in columns))
        self.C = np.hstack([C for _, _, C in columns])
        if len(columns) == len(self.u0):
            self.B = np.hstack([self.B, self.B[:, :1]])
        self.x0 = np.zeros(len(self.A))

    def step(self, x: np.ndarray, u: np.ndarray, load: float) -> np.ndarray:
        """Return the next state."""
        return self.A @ x + self.B @ np.append(u - self.u0, load)


def _column(entries: Sequence[Entry], dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (A, B, C) from one input to every output. The entries share one line of old inputs."""
    memory = 1 + max(int(entry.delay // dt) for entry in entries)
    parts = [_sample(entry, dt, memory) for entry in entries]
    own = linalg.block_diag(*(A for A, _, _ in parts))
    taps = np.vstack([taps for _, taps, _ in parts])
    A = np.block([[own, taps[:, 1:]], [np.zeros((memory, len(own))), np.eye(memory, k=-1)]])
    B = np.vstack([taps[:, :1], np.eye(memory, 1)])
    C = linalg.block_diag(*(C for _, _, C in parts))
    return A, B, np.pad(C, ((0, 0), (0, memory)))


def _sample(entry: Entry, dt: float, memory: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sample one entry exactly, with a fractional dead time too.

    Return A, the effects of u(k), ..., u(k - memory) on the next state, and C.
    """
    A, B, C, _ = signal.tf2ss(entry.numerator, entry.denominator)
    n = len(A)
    whole, rest = divmod(entry.delay, dt)
    joint = np.block([[A, B], [np.zeros((1, n + 1))]])
    full = linalg.expm(joint * dt)[:n]
    late = linalg.expm(joint * (dt - rest))[:n, n]
    taps = np.zeros((n, memory + 1))
    taps[:, int(whole)] = late
    taps[:, int(whole) + 1] = full[:, n] - late
    return full[:, :n], taps, C


class Nonlinear:
    """dx/dt = rate(x, u, load) and y = C x, with its linearisation (A, B, C) at rest under u0."""

    def __init__(
        self, dt: float, u0: ArrayLike, guess: ArrayLike, rate: Rate, C: ArrayLike
    ) -> None:
        self.dt = dt
        self.u0 = np.array(u0, float)
        self.rate = rate
        self.C = np.array(C, float)
        self.x0 = optimize.fsolve(rate, guess, (self.u0, 0.0))
        self.y0 = self.C @ self.x0
        n = len(self.x0)
        slope = optimize.approx_fprime(
            np.r_[self.x0, u0, 0], lambda z: self.step(z[:n], z[n:-1], z[-1]), 1e-6
        )
        self.A, self.B = slope[:, :n], slope[:, n:]

    def step(self, x: np.ndarray, u: np.ndarray, load: float) -> np.ndarray:
        """Return the next state, by four steps of the midpoint rule."""
        for _ in range(4):
            middle = x + self.dt / 8 * self.rate(x, u, load)
            x = x + self.dt / 4 * self.rate(middle, u, load)
        return x


Plant = Linear | Nonlinear


def quadruple_tank(levels: np.ndarray, voltages: np.ndarray, load: float) -> np.ndarray:
    """Johansson's four tanks (2000), non-minimum-phase. The load flows into the third."""
    out = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * np.maximum(levels, 0))
    left, right = np.array([3.14, 3.29]) * voltages
    into = np.array([0.43 * left + out[2], 0.34 * right + out[3], 0.66 * right + load, 0.57 * left])
    return (into - out) / [28, 32, 28, 32]


def van_de_vusse(concentrations: np.ndarray, u: np.ndarray, load: float) -> np.ndarray:
    """The van de Vusse reactor (Bequette, 2003). The load adds to the feed's concentration."""
    a, b = concentrations
    return np.array([u[0] * (10 + load - a) - 5 / 6 * a - a**2 / 6, 5 / 6 * a - (u[0] + 5 / 3) * b])
