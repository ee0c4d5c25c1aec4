"""The one picture of input and output signals that every result's `.plot()` draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 7.0
_MARGIN = 0.8
"""The height, in inches, that a figure needs besides its axes."""


def new_figure(rows: int, *, height: float = 1.6) -> tuple["Figure", list["Axes"]]:
    """Return a figure with a column of axes that share their x axis."""
    import matplotlib.pyplot as plt  # Here, so that importing djmpc stays quick.

    size = (_WIDTH, _MARGIN + height * rows)
    figure, axes = plt.subplots(
        rows, sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    for ax in axes[:, 0]:
        ax.grid(alpha=0.3)
    return figure, list(axes[:, 0])


def draw(
    ax: "Axes",
    time: np.ndarray,
    values: ArrayLike,
    *,
    held: bool = False,
    color: str = "C0",
    label: str | None = None,
) -> None:
    """Draw one signal, or for a batch of them the median and the band from 5% to 95%."""
    runs = np.asarray(values).reshape(-1, len(time))
    runs = np.where(np.isfinite(runs), runs, np.nan)
    low, middle, high = np.percentile(runs, [5, 50, 95], axis=0)
    style = "steps-post" if held else "default"
    ax.plot(time, middle, drawstyle=style, color=color, linewidth=1.2, label=label)
    if len(runs) > 1:
        step = "post" if held else None
        ax.fill_between(time, low, high, step=step, color=color, alpha=0.25, linewidth=0)


def plot_signals(
    u: ArrayLike,
    y: ArrayLike,
    input_names: Sequence[str],
    output_names: Sequence[str],
    dt: float | None = None,
    *,
    target: ArrayLike | None = None,
    failed: ArrayLike | None = None,
) -> "Figure":
    """Draw each output, then each input. `failed` marks the samples whose solve failed."""
    u = np.asarray(u)
    y = np.asarray(y)
    time = np.arange(u.shape[-2]) * (dt or 1)
    figure, axes = new_figure(len(output_names) + len(input_names))
    for i, name in enumerate(output_names):
        ax = axes[i]
        draw(ax, time, y[..., i])
        ax.set_ylabel(name, parse_math=False)
        if target is not None:
            _draw_reference(ax, time, np.asarray(target)[..., i])
    for i, name in enumerate(input_names):
        ax = axes[len(output_names) + i]
        draw(ax, time, u[..., i], held=True, color="C1")
        ax.set_ylabel(name, parse_math=False)

    top = axes[0]
    if failed is not None and np.any(failed):
        _mark_failures(top, time, np.asarray(failed))
    labelled, _ = top.get_legend_handles_labels()
    if labelled:
        top.legend(fontsize="small")
    axes[-1].set_xlabel("sample" if dt is None else "time")
    return figure


def _draw_reference(ax: "Axes", time: np.ndarray, target: np.ndarray) -> None:
    median = np.median(target.reshape(-1, len(time)), axis=0)
    ax.plot(time, median, "k--", drawstyle="steps-post", linewidth=0.8, label="reference")


def _mark_failures(ax: "Axes", time: np.ndarray, failed: np.ndarray) -> None:
    """Put a tick along the lower edge wherever a solve failed in any run."""
    when = time[failed.reshape(-1, len(time)).any(axis=0)]
    heights = np.full(len(when), 0.04)
    ax.plot(when, heights, "|r", transform=ax.get_xaxis_transform(), label="failed solve")
