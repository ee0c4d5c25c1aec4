"""Persistency of excitation: is the logged input rich enough?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax.typing import DTypeLike
from numpy.lib.stride_tricks import sliding_window_view

from djmpc.arrays import as_count, is_concrete
from djmpc.data.trajectory import Data, experiments


@dataclass(frozen=True)
class Excitation:
    """What `excitation` found. Printing it gives the verdict, with a remedy if one is needed."""

    order: int
    """The order that was asked for."""
    order_reached: int
    """The highest order, up to `order`, at which the input is persistently exciting."""
    smallest_singular_value: float
    """Of the input's Hankel matrix of depth `order`, in the input's units."""
    samples: int
    samples_needed: int
    """The fewest samples, over as many experiments, with which any input can reach `order`."""
    constant_inputs: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether the input is persistently exciting of order `order`."""
        return self.order_reached == self.order

    def __str__(self) -> str:
        if self.ok:
            return (
                f"The input is persistently exciting of order {self.order} "
                f"(smallest singular value {self.smallest_singular_value:.3g})."
            )
        if self.constant_inputs:
            remedy = f"{', '.join(self.constant_inputs)} never moves: excite it, or leave it out."
        elif self.samples < self.samples_needed:
            remedy = (
                f"There are too few samples: {self.samples}, of at least {self.samples_needed} "
                "needed. Record more, or shorten the lag or the horizon."
            )
        else:
            remedy = (
                "Record with a richer input that is independent between channels, such as "
                "djmpc.signals.prbs, or shorten the lag or the horizon."
            )
        return (
            f"The input is not persistently exciting of order {self.order}; it reaches order "
            f"{self.order_reached}. {remedy}"
        )


def rank_tolerance(dtype: DTypeLike) -> float:
    """The relative singular value below which data, scaled by channel, count as dependent."""
    return 1e-11 if np.dtype(dtype) == np.float64 else 5e-6


def excitation(data: Data, order: int, *, affine: bool = False) -> Excitation:
    """Check that the input's Hankel matrix of depth `order` has full row rank.

    A predictor needs `order = lag + horizon`. The Fundamental Lemma asks for that plus the
    plant's order. The verdict does not depend on the units of the channels.

    Parameters
    ----------
    data
        One experiment or several, with concrete values.
    affine
        Require independence from a constant too, as an affine predictor does.

    Examples
    --------
    >>> sine = np.sin(np.arange(50.0))
    >>> djmpc.excitation(djmpc.Trajectory(sine, sine), order=5).order_reached
    2
    """
    found, order = experiments(data), as_count(order, "order")
    if not is_concrete([item.u for item in found]):
        raise ValueError("excitation needs concrete data. Call it outside jit, vmap and grad.")
    inputs = [np.asarray(item.u, dtype=float) for item in found]
    everything = np.vstack(inputs)
    scale = np.sqrt(np.mean(everything**2, axis=0))
    scale[scale == 0] = 1

    def reaches(factor: np.ndarray, depth: int) -> bool:
        values = _singular_values(factor / np.r_[np.ones(int(affine)), np.tile(scale, depth)])
        return values[-1] > rank_tolerance(found[0].u.dtype) * values[0]

    factor = _triangular_factor(inputs, order, affine)
    reached, beyond = (order, order + 1) if reaches(factor, order) else (0, order)
    while beyond - reached > 1:
        middle = (reached + beyond) // 2
        if reaches(_triangular_factor(inputs, middle, affine), middle):
            reached = middle
        else:
            beyond = middle
    still = np.ptp(everything, axis=0) == 0
    return Excitation(
        order=order,
        order_reached=reached,
        smallest_singular_value=float(_singular_values(factor[:, int(affine) :])[-1]),
        samples=len(everything),
        samples_needed=factor.shape[1] + len(found) * (order - 1),
        constant_inputs=tuple(n for n, s in zip(found[0].input_names, still, strict=True) if s),
    )


def _singular_values(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.svd(matrix, compute_uv=False)


def _triangular_factor(inputs: Sequence[np.ndarray], depth: int, affine: bool) -> np.ndarray:
    """Return a square R with Rᵀ R = H Hᵀ, from a few thousand columns of H at a time."""
    rows = affine + depth * inputs[0].shape[1]
    factor = np.zeros((rows, rows))
    for signal in inputs:
        for start in range(0, len(signal) - depth + 1, 2048):
            windows = sliding_window_view(signal[start : start + 2047 + depth], depth, axis=0)
            block = windows.transpose(0, 2, 1).reshape(len(windows), -1)
            block = np.hstack([np.ones((len(block), int(affine))), block])
            factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    return factor
