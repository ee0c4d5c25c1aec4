"""The one picture of input and output signals that every result's `.plot()` draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(rows: int, *, height: float = 1.6) -> tuple["Figure", list["Axes"]]:
    """Return a figure with a column of axes that share their x axis."""
    import matplotlib.pyplot as plt  # Here, so that importing djmpc stays quick.

    size = (7.0, 0.8 + height * rows)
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
    u, y = np.asarray(u), np.asarray(y)
    figure, axes = new_figure(len(output_names) + len(input_names))
    time = np.arange(u.shape[-2]) * (dt or 1)
    channels = [*np.moveaxis(y, -1, 0), *np.moveaxis(u, -1, 0)]
    for i, (ax, name) in enumerate(zip(axes, [*output_names, *input_names], strict=True)):
        is_input = i >= len(output_names)
        draw(ax, time, channels[i], held=is_input, color="C1" if is_input else "C0")
        ax.set_ylabel(name, parse_math=False)
        if target is not None and not is_input:
            wanted = np.median(np.asarray(target)[..., i].reshape(-1, len(time)), axis=0)
            ax.plot(time, wanted, "k--", drawstyle="steps-post", linewidth=0.8, label="reference")
    if failed is not None and np.any(failed):
        marks = time[np.asarray(failed).reshape(-1, len(time)).any(axis=0)]
        edge = axes[0].get_xaxis_transform()
        axes[0].plot(marks, np.full(len(marks), 0.04), "|r", transform=edge, label="failed solve")
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(fontsize="small")
    axes[-1].set_xlabel("sample" if dt is None else "time")
    return figure
