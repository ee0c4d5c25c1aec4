"""Ordinary process plants drawn at random, each with a log and a trial that suit it.

A plant is drawn with time in samples, and with test moves and main gains of about one. Its units
and operating point come last. Output i answers mainly to input i.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from processes.case import Case
from processes.models import Entry, Linear
from processes.oracle import Oracle
from processes.plant_tests import PlantTest, binary, manual, under_pi

Kind = Literal["first order", "second order", "inverse", "resonant", "integrating"]

KINDS: dict[Kind, float] = {
    "first order": 0.4,
    "second order": 0.35,
    "inverse": 0.13,
    "resonant": 0.12,
}
"""The chances of each kind of entry that settles."""

LONGEST_DELAY = 80
LARGEST_CONDITION = 8


@dataclass(frozen=True)
class _Shape:
    """An entry without its gain. Times are in samples."""

    kind: Kind
    tau: float
    """The slowest decay. An integrator gains one in 4 tau."""
    ratio: float
    """The second lag's share of tau, or the damping."""
    delay: float

    @property
    def settling(self) -> float:
        return self.delay + 4 * self.tau * (1 + self.ratio / 2)

    def entry(self, gain: float, dt: float) -> Entry:
        tau = self.tau * dt
        second = self.ratio * tau
        two_lags = np.polymul([tau, 1], [second, 1])
        numerator, denominator = {
            "first order": ([1], [tau, 1]),
            "second order": ([1], two_lags),
            "inverse": ([-0.7 * tau, 1], two_lags),
            "resonant": ([1], [second**2, 2 * self.ratio * second, 1]),
            "integrating": ([1], [4 * tau * second, 4 * tau, 0]),
        }[self.kind]
        return Entry(gain * np.array(numerator), denominator, self.delay * dt)


def random_case(seed: int) -> Case:
    """Draw a plant of 1 to 4 outputs, with as many inputs or one more, and a job on it.

    Coupling can give a plant an unstable zero so slow that no controller settles within the trial.
    Such a plant is drawn again, with the same size, integrator and longest dead time.
    """
    rng = np.random.default_rng([seed, 1])  # Another stream than the log's.
    outputs = int(rng.integers(1, 5))
    inputs = outputs + int(rng.random() < 0.2)
    integrating = rng.random() < 0.25
    delay = LONGEST_DELAY * rng.random() ** 1.5
    while True:
        shapes = _draw_shapes(outputs, inputs, integrating, delay, rng)
        case = _draw_case(shapes, inputs, seed, rng)
        if _oracle_settles(case):
            return case


def _oracle_settles(case: Case) -> bool:
    """Whether it does so with two thirds of its horizon, so that the whole horizon is ample."""
    hurried = replace(case, horizon=2 * case.horizon // 3)
    return hurried.trial(Oracle(hurried, agility=0.04)).left < 0.05


def _draw_case(
    shapes: list[list[_Shape]], inputs: int, seed: int, rng: np.random.Generator
) -> Case:
    """Give the shapes gains and units, and choose a log and a trial for them."""
    outputs = len(shapes)
    integrating = shapes[0][0].kind == "integrating"
    gains, balance = _draw_gains(outputs, inputs, integrating, rng)

    dt = float(rng.choice([0.1, 0.5, 1, 2, 5, 10, 30, 60]))
    input_units = _log_uniform(0.1, 100, rng, inputs)
    output_units = _log_uniform(0.1, 100, rng, outputs)
    scaled = gains * output_units[:, None] / np.append(input_units, input_units[0])
    # The load has a column of its own only if `shapes` has one.
    rows = [
        [shape.entry(scaled[i, j], dt) for j, shape in enumerate(row)]
        for i, row in enumerate(shapes)
    ]
    u0 = input_units * rng.uniform(5, 30, inputs)
    y0 = output_units * rng.uniform(-10, 50, outputs)
    plant = Linear(dt, u0, y0, rows)

    settling = max(shape.settling for row in shapes for shape in row)
    delay = max(shape.delay for row in shapes for shape in row)
    if integrating and inputs == 1:
        test, period = _pi_test(shapes[0][0], scaled[0, 0], input_units[0], dt)
    else:
        test = _open_loop_test(settling, input_units, integrating, rng)
        period = settling
    load = rng.choice([-1, 1]) * rng.uniform(0.3, 0.8)
    quiet = Case(
        plant,
        test,
        samples=int(np.clip(rng.uniform(6, 12) * period * inputs, 1000, 8000)),
        noise=0.0,
        bounds=(-np.inf, np.inf),
        change=np.zeros(outputs),
        load=load * input_units[0],
        steps=2 * int(max(200, 2.5 * settling)),
        horizon=int(np.clip(settling + delay, 100, 220)),
        drift=(rng.uniform(0.02, 0.1) * input_units[0], rng.uniform(50, 300)),
        seed=seed,
    )

    # The noise, the setpoint and the bounds are in proportion to what a noise-free log shows.
    spread = quiet.log.y.std(axis=0)
    change = spread * rng.choice([-1, 1], outputs) * rng.uniform(0.7, 1.5, outputs)
    held = rng.random(outputs) < 0.3
    held[rng.integers(outputs)] = False
    change[held] = 0
    needed = _largest_steady_inputs(balance, change / output_units, load, integrating)
    logged = np.abs(quiet.log.u - u0).max(axis=0) / input_units
    room = input_units * np.maximum(needed, logged) * rng.uniform(1.5, 3, (2, inputs))
    return replace(
        quiet,
        noise=spread * rng.uniform(0.01, 0.05, outputs),
        bounds=(u0 - room[0], u0 + room[1]),
        change=change,
        output_units=spread,
    )


def _log_uniform(
    low: float, high: float, rng: np.random.Generator, size: int | None = None
) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _draw_shapes(
    outputs: int, inputs: int, integrating: bool, longest: float, rng: np.random.Generator
) -> list[list[_Shape]]:
    """Return a row an output. If the plant integrates, it is from input 0 to output 0.

    Half of the other plants have a column for the load. Without one it adds to input 0. One main
    entry has the `longest` dead time.
    """
    slowest = _log_uniform(8, 80 if outputs == 1 else 40, rng)
    columns = inputs + int(not integrating and rng.random() < 0.5)

    def draw() -> _Shape:
        return _Shape(
            kind=rng.choice(list(KINDS), p=list(KINDS.values())),
            tau=slowest * rng.uniform(0.4, 1),
            ratio=rng.uniform(0.15, 0.5),
            delay=longest * rng.uniform(0.2, 1),
        )

    shapes = [[draw() for _ in range(columns)] for _ in range(outputs)]
    latest = rng.integers(outputs)
    shapes[latest][latest] = replace(shapes[latest][latest], delay=longest)
    if integrating:
        shapes[0][0] = replace(shapes[0][0], kind="integrating")
    return shapes


def _draw_gains(
    outputs: int, inputs: int, integrating: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gains with the load's in the last column, and the matrix of the steady state.

    The two differ in the row of an integrator, which rests only if its own input cancels the load.
    """
    coupling = 0.8 / np.sqrt(max(outputs - 1, 1))
    size = outputs, inputs
    while True:
        gains = coupling * rng.choice([-1, 1], size) * rng.uniform(0.15, 1, size)
        np.fill_diagonal(gains, rng.choice([-1, 1], outputs) * rng.uniform(0.8, 1.2, outputs))
        gains = np.hstack([gains, gains[:, :1]])
        balance = gains.copy()
        if integrating:
            balance[0, 1:-1] = 0
        if np.linalg.cond(balance[:, :-1]) <= LARGEST_CONDITION:
            return gains, balance


def _largest_steady_inputs(
    balance: np.ndarray, change: np.ndarray, load: float, integrating: bool
) -> np.ndarray:
    """Return how far each input must move to hold the setpoint, with or without the load."""
    wanted = change.copy()
    if integrating:
        wanted[0] = 0
    inverse = np.linalg.pinv(balance[:, :-1])
    before = inverse @ wanted
    after = inverse @ (wanted - load * balance[:, -1])
    return np.maximum(np.abs(before), np.abs(after))


def _open_loop_test(
    settling: float, sizes: np.ndarray, integrating: bool, rng: np.random.Generator
) -> PlantTest:
    """Return binary noise or step tests. An integrator gets steps, which bring it back."""
    if not integrating and rng.random() < 0.5:
        return binary(sizes, hold=int(settling * rng.uniform(0.15, 0.4)))
    return manual(sizes, hold=int(settling * rng.uniform(0.6, 1)))


def _pi_test(shape: _Shape, gain: float, size: float, dt: float) -> tuple[PlantTest, int]:
    """Return setpoint steps that move the input by about `size`, and the samples between them.

    The PI follows Skogestad's SIMC rule (2003), with a time constant of twice the effective delay.
    """
    delay = shape.delay + shape.ratio * shape.tau + 2
    slope = gain / (4 * shape.tau)
    proportional = 1 / (3 * delay * slope)
    hold = int(10 * delay)
    return under_pi(2 * size / abs(proportional), hold, proportional, 12 * delay * dt), hold
