"""A controller's loop in python-control, from its plans alone."""

import control
import jax
import numpy as np

import djmpc


def feedback_of(controller):
    """Return the system from the measured y to u. It probes `plan` with each entry of a window."""
    m, p, lag, _ = controller.sizes
    n = lag * (m + p)
    gain = np.asarray(_gain_on_window(controller))
    A = np.zeros((n, n))
    B = np.zeros((n, p))
    for first, channels in ((0, m), (lag * m, p)):
        block = slice(first, first + lag * channels)
        A[block, block] = np.eye(lag * channels, k=channels)
        if isinstance(controller.predictor, djmpc.OffsetFree):
            oldest = slice(first, first + channels)
            rate = float(controller.predictor.rate)
            A[oldest] = rate * A[oldest] + (1 - rate) * np.eye(n)[oldest]
    A[(lag - 1) * m : lag * m] = gain
    B[-p:] = np.eye(p)
    return control.ss(A, B, gain, np.zeros((m, p)), True)


@jax.jit
def _gain_on_window(controller):
    m, p, lag, _ = controller.sizes

    def first_input(window):
        past = djmpc.Trajectory(
            window[: lag * m].reshape(lag, m), window[lag * m :].reshape(lag, p)
        )
        return controller.plan(past, djmpc.Reference(0.0, 0.0)).u[0]

    n = lag * (m + p)
    inputs = jax.vmap(first_input)(np.eye(n + 1, n, k=-1))
    return (inputs[1:] - inputs[:1]).T


class Oracle:
    """The figures of a loop with one step a solve."""

    def __init__(self, controller, system):
        self.plant = control.ss(*map(np.asarray, system), True)
        self.feedback = feedback_of(controller)
        self.noise_to_y = control.feedback(
            self.plant * self.feedback, np.eye(len(system.C)), sign=1
        )

    @property
    def radius(self):
        return np.abs(self.noise_to_y.poles()).max()

    def output_variance(self, noise_variance):
        loop = self.noise_to_y
        state = control.dlyap(loop.A, _symmetric(loop.B * noise_variance @ loop.B.T))
        return np.diag(loop.C @ state @ loop.C.T)

    @property
    def peak_sensitivity(self):
        frequencies = np.r_[0, np.geomspace(1e-5, 0.1, 300), np.linspace(0.1, np.pi, 1500)]
        for _ in range(4):
            response = _response(self.noise_to_y, frequencies) + np.eye(self.plant.noutputs)
            gains = np.linalg.norm(response, 2, axis=(1, 2))
            best = gains.argmax()
            around = frequencies[max(best - 1, 0)], frequencies[min(best + 1, len(gains) - 1)]
            frequencies = np.linspace(*around, 30)
        return gains.max()

    def radius_with(self, channel, factor=1.0, delay=0):
        """Return the radius with one input of the plant multiplied and delayed."""
        changes = [control.ss([], [], [], 1.0, True)] * self.plant.ninputs
        changes[channel] = control.ss(control.tf([factor], [1] + [0] * delay, True))
        around = self.plant * control.append(*changes) * self.feedback
        return np.abs(control.feedback(around, np.eye(around.noutputs), sign=1).poles()).max()

    def delay_margin(self, channel):
        """Return the least phase margin over its frequency, with the other loops closed."""
        others = np.diag(np.arange(self.plant.ninputs) != channel).astype(float)
        opened = -control.feedback(self.feedback * self.plant, others, sign=1)[channel, channel]
        frequencies = np.r_[np.geomspace(1e-6, 0.1, 4000), np.linspace(0.1, np.pi, 8000)[1:]]
        response = _response(opened, frequencies)[:, 0, 0]
        excess = np.log(np.abs(response))
        delays = [1.0] if excess[-1] > 0 else [np.inf]
        for i in np.flatnonzero(excess[:-1] * excess[1:] < 0):
            share = excess[i] / (excess[i] - excess[i + 1])
            frequency = frequencies[i] + share * (frequencies[i + 1] - frequencies[i])
            delays.append(np.angle(-opened(np.exp(1j * frequency))) % (2 * np.pi) / frequency)
        return min(delays)


def _response(system, frequencies):
    z = np.exp(1j * frequencies)[:, None, None]
    return (
        system.C @ np.linalg.solve(z * np.eye(system.nstates) - system.A, system.B[None]) + system.D
    )


def _symmetric(matrix):
    return (matrix + matrix.T) / 2
