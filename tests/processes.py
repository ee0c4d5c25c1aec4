"""Plants with dead times, and their logs, simulated with SciPy alone."""

import numpy as np
from scipy import linalg, signal

import djmpc


class Process:
    """First-order entries (gain, pole, dead time), a row an output. A pole of 1 integrates."""

    def __init__(self, *rows):
        self.rows = rows
        self.inputs = len(rows[0])

    def outputs(self, u):
        return np.column_stack(
            [
                sum(signal.lfilter(*_fraction(*entry), u[:, j]) for j, entry in enumerate(row))
                for row in self.rows
            ]
        )

    def log(self, samples, *, noise=0.03, seed=0, amplitude=1.0):
        rng = np.random.default_rng(seed)
        flips = rng.random((samples, self.inputs)) < 0.05
        u = amplitude * (-1.0) ** flips.cumsum(axis=0)
        y = self.outputs(u)
        return djmpc.Trajectory(u, y + noise * rng.normal(size=y.shape))

    def log_under_feedback(self, samples, *, gain, setpoint_steps=1.0, noise=0.02):
        """Proportional control of a single loop, without dither."""
        rng = np.random.default_rng(0)
        setpoint = setpoint_steps * (-1.0) ** (rng.random(samples) < 0.02).cumsum()
        A, B, C = self.matrices()
        x = np.zeros(len(A))
        y = np.zeros(1)
        rows = []
        for target in setpoint:
            u = gain * (target - y)
            y = C @ x + noise * rng.normal(size=1)
            x = A @ x + B @ u
            rows.append([*u, *y])
        return djmpc.Trajectory(*np.split(np.array(rows), 2, axis=1))

    def matrices(self):
        blocks, B, C = [], [], []
        for i, row in enumerate(self.rows):
            for j, (gain, pole, dead_time) in enumerate(row):
                unit = np.eye(dead_time + 1)
                blocks.append(np.eye(dead_time + 1, k=1) + pole * np.diag(unit[0]))
                numerator, _ = _fraction(gain, pole, dead_time)
                B.append(numerator[-1] * np.outer(unit[-1], np.eye(self.inputs)[j]))
                C.append(np.outer(np.eye(len(self.rows))[i], unit[0]))
        return linalg.block_diag(*blocks), np.vstack(B), np.hstack(C)

    def run(self, controller, setpoint, *, steps, load=0.0, disturbance=0.0):
        """Close the loop from rest without noise. Halfway, a load adds to the first input."""
        A, B, C = self.matrices()
        rest = djmpc.Trajectory(np.zeros((1, self.inputs)), np.zeros((1, len(C))))
        reference = djmpc.Reference(u=disturbance, y=setpoint)
        loop = djmpc.RealTime(controller, rest, reference)
        x = np.zeros(len(A))
        inputs, outputs = [], []
        for k in range(steps):
            inputs.append(np.array(loop.step()))
            outputs.append(C @ x)
            loop.observe(inputs[-1], outputs[-1])
            x = A @ x + B @ inputs[-1] + B[:, 0] * load * (k >= steps // 2)
        return np.array(inputs), np.array(outputs)


def _fraction(gain, pole, dead_time):
    first = gain if pole >= 1 else gain * (1 - pole)
    return [*np.zeros(dead_time + 1), first], [1, -pole]
