"""The picture of a linear loop."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space

from djmpc.analysis import figures
from djmpc.analysis.figures import Loop
from djmpc.analysis.frequency import Response, frequency_grid
from djmpc.problem.reference import Reference

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TIME_CONSTANTS = 5
"""Of the slowest mode, which the responses cover if that takes a number of steps within these."""
_STEPS = 20, 3000


def plot_loop(loop: Loop) -> "Figure":
    """Draw four panels, and return the figure."""
    import matplotlib.pyplot as plt  # Here, so that importing djmpc stays quick.

    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    _draw_poles(axes[0, 0], loop)
    _draw_sensitivity(axes[0, 1], loop)
    setpoint = _equilibrium(loop)
    _draw_response(axes[1, 0], loop, setpoint, np.zeros(()), "Setpoint step")
    _draw_response(axes[1, 1], loop, Reference(), np.asarray(loop.u_scale), "Load on all inputs")
    for ax in axes.flat:
        ax.grid(alpha=0.3)
    return figure


def _draw_poles(ax: "Axes", loop: Loop) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    poles = np.asarray(loop.modes.poles)[np.asarray(loop.modes.counted)]
    ax.plot(np.real(circle), np.imag(circle), color="0.6", linewidth=0.8)
    ax.plot(np.real(poles), np.imag(poles), "x")
    ax.set(title=f"Poles: radius {float(loop.modes.radius):.4f} a sample", aspect="equal")


def _draw_sensitivity(ax: "Axes", loop: Loop) -> None:
    grid = frequency_grid(loop.modes)[1:]
    gains = Response.of(figures.sensitivity(loop, scaled=False)).gains(grid)
    peak, _ = figures.peak_sensitivity(loop, scaled=False)
    ax.loglog(grid, gains)
    per = "sample" if loop.ports.steps == 1 else "solve"
    ax.set(title=f"Sensitivity: peak {float(peak):.3g}", xlabel=f"radians a {per}")


def _draw_response(
    ax: "Axes", loop: Loop, reference: Reference, load: np.ndarray, title: str
) -> None:
    pace = abs(np.log(max(float(loop.modes.output_radius), 1e-3)))
    steps = int(np.clip(_TIME_CONSTANTS / max(pace, 1e-9), *_STEPS))
    signals, _ = figures.response(loop, reference, jnp.asarray(load), steps)
    sizes = loop.law.layout.sizes
    _, (targets,) = reference.rows(sizes, 1)
    for i, scale in enumerate(np.asarray(loop.y_scale)):
        ax.plot(signals[:, sizes.inputs + i] / scale, color=f"C{i}", label=f"y{i + 1}")
        ax.axhline(float(targets[i] / scale), color=f"C{i}", linestyle="--", linewidth=0.8)
    ax.set(title=title, xlabel="sample", ylabel="spreads")
    ax.legend(fontsize="small")


def _equilibrium(loop: Loop) -> Reference:
    """Return the plant's equilibrium whose outputs are nearest to one spread each."""
    A, B, C, D = map(np.asarray, loop.plant)
    at_rest = null_space(np.hstack([A - np.eye(len(A)), B]))
    outputs = np.hstack([C, D]) @ at_rest
    shares, *_ = np.linalg.lstsq(outputs, np.ones(len(outputs)), rcond=1e-6)
    u = at_rest[len(A) :] @ shares
    return Reference(u * loop.u_scale, outputs @ shares * loop.y_scale)
