"""Realise transfer functions in discrete state space, with no more states than they need."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

_SLOWEST_FREQUENCY = 1e-6  # In radians a sample.
_TYPICAL_FREQUENCY = 1e-2
_RANKING_BANDS = (0, 1e-4, 1e-2)  # At slow frequencies, repeated integrators hide all else.
_LARGEST_GROWTH = 1e7
_ERROR_OF_ENTRY = 1e-9
_LEAK_BETWEEN_ENTRIES = 1e-12
_ROUNDING = 128 * np.finfo(float).eps
_BALANCING_PASSES = 8


class Realisation(NamedTuple):
    """The matrices of a linear system, in double precision whatever JAX uses."""

    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m"]
    C: Float[np.ndarray, "p n"]
    D: Float[np.ndarray, "p m"]

    def sampled(self, dt: float) -> "Realisation":
        """Return this continuous system behind a zero-order hold."""
        n, m = self.B.shape
        with_constant_inputs = np.block([[self.A, self.B], [np.zeros((m, n + m))]])
        # Unbalanced, the exponential loses the small entries of a companion matrix.
        balanced, (scale, _) = scipy.linalg.matrix_balance(
            dt * with_constant_inputs, permute=False, separate=True
        )
        with np.errstate(over="ignore", invalid="ignore"):
            held = scale[:, None] * scipy.linalg.expm(balanced) / scale
        if not np.isfinite(held).all():
            raise ValueError(f"The system overflows within one sample of {dt}. Give a shorter dt.")
        return Realisation(held[:n, :n], held[:n, n:], self.C, self.D)


def companion_form(numerator: np.ndarray, denominator: np.ndarray) -> Realisation:
    """Realise a proper fraction, given from the highest power down, in the states of `tf2ss`.

    SciPy's function drops leading coefficients below 1e-14, which slow processes do have.
    """
    n = len(denominator) - 1
    monic = denominator / denominator[0]
    padded = np.pad(numerator / denominator[0], (n + 1 - len(numerator), 0))
    A = np.eye(n, k=-1)
    A[:1] = -monic[1:]
    C = padded[1:] - padded[0] * monic[1:]
    return Realisation(A, np.eye(n, 1), C[None], padded[None, :1])


def side_by_side(entries: Sequence[Sequence[Realisation]]) -> Realisation:
    """Join the entries of a transfer matrix, each with its own states."""
    A = _diagonal([entry.A for row in entries for entry in row])
    B = np.vstack([_diagonal([entry.B for entry in row]) for row in entries])
    C = _diagonal([np.hstack([entry.C for entry in row]) for row in entries])
    D = np.block([[entry.D for entry in row] for row in entries])
    return Realisation(A, B, C, D)


def fewest_states(system: Realisation) -> Realisation:
    """Return the smallest projection of a discrete system that keeps its frequency response.

    The states are ranked as in balanced truncation, but with Gramians summed over frequencies,
    which exist for integrators and unstable poles too. The order is chosen by comparing
    responses, since no threshold on a rank suits all time scales.
    """
    points = _test_points(len(system.A))
    full = _Response.of(system, points)
    if not full.gain.any():
        return _leading_states(system, 0)

    frequencies = np.abs(points - 1)[:, None, None]
    typical = np.abs(full.gain * (frequencies > _TYPICAL_FREQUENCY)).max(axis=0)
    output_units, input_units = _units(typical)
    units = np.outer(output_units, input_units)
    # Where an entry has rolled off, its own size would ask for more digits than there are.
    size = np.maximum(np.abs(full.gain), typical)
    sensitivity = np.abs(full.sight) @ np.abs(system.A) @ np.abs(full.reach)
    allowed = _allowed_error(size / units, sensitivity / units, frequencies)
    weights = np.sqrt(frequencies / allowed.max(axis=(1, 2), keepdims=True))

    # Where repeated integrators have grown this far, any change of states spoils the response.
    is_resolved = (size / units).max(axis=(1, 2)) < _LARGEST_GROWTH

    smallest = system
    for slowest in _RANKING_BANDS:
        in_band = weights * (frequencies >= slowest)
        reach = _real_rows((in_band * full.reach / input_units).swapaxes(1, 2)).T
        sight = _real_rows(in_band * full.sight / output_units[:, None])
        ranked = _ranked(system, reach, sight)
        for order in range(1, min(len(smallest.A), len(ranked.A) + 1)):
            candidate = _leading_states(ranked, order)
            gain = candidate.C @ _resolve(candidate.A, candidate.B, points)
            agrees = np.abs(gain - full.gain) <= allowed * units
            if agrees[is_resolved].all():
                smallest = candidate
                break
    return smallest


def _diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(scipy.linalg.block_diag(*blocks))


def _leading_states(system: Realisation, order: int) -> Realisation:
    A, B, C, D = system
    return Realisation(A[:order, :order], B[:order], C[:, :order], D)


class _Response(NamedTuple):
    """(z I - A)⁻¹ B,  C (z I - A)⁻¹  and  C (z I - A)⁻¹ B  at several points z."""

    reach: Complex[np.ndarray, "points n m"]
    sight: Complex[np.ndarray, "points p n"]
    gain: Complex[np.ndarray, "points p m"]

    @classmethod
    def of(cls, system: Realisation, points: np.ndarray) -> "_Response":
        reach = _resolve(system.A, system.B, points)
        sight = _resolve(system.A.T, system.C.T, points).swapaxes(1, 2)
        return cls(reach=reach, sight=sight, gain=system.C @ reach)


def _resolve(A: np.ndarray, B: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.stack([np.linalg.solve(point * np.eye(len(A)) - A, B) for point in points])


def _test_points(states: int) -> Complex[np.ndarray, " points"]:
    """Return points of rising frequency, just outside the unit circle to miss undamped poles."""
    slow = np.geomspace(_SLOWEST_FREQUENCY, 0.1, 40, endpoint=False)
    fast = np.linspace(0.1, 3.1, 20 + states)
    return np.exp((0.01 + 1j) * np.concatenate([slow, fast]))


def _units(sizes: Float[np.ndarray, "p m"]) -> tuple[np.ndarray, np.ndarray]:
    """Return units for outputs and inputs, in which each row and column has a largest size of 1."""
    outputs = np.ones(sizes.shape[0])
    inputs = np.ones(sizes.shape[1])
    for _ in range(_BALANCING_PASSES):
        scaled = sizes / np.outer(outputs, inputs)
        outputs *= np.sqrt(np.where(scaled.any(axis=1), scaled.max(axis=1), 1))
        inputs *= np.sqrt(np.where(scaled.any(axis=0), scaled.max(axis=0), 1))
    return outputs, inputs


def _allowed_error(
    size: Float[np.ndarray, "points p m"],
    sensitivity: Float[np.ndarray, "points p m"],
    frequencies: Float[np.ndarray, "points 1 1"],
) -> Float[np.ndarray, "points p m"]:
    """Return how far each entry may move: a share of its size, and what rounding does to it."""
    largest = size.max(axis=(1, 2), keepdims=True)
    # Shared states carry the rounding of one entry's integrators into the others.
    most_sensitive = sensitivity.max(axis=(1, 2), keepdims=True)
    leak = _LEAK_BETWEEN_ENTRIES * largest + _ROUNDING * (largest / frequencies + most_sensitive)
    return _ERROR_OF_ENTRY * size + leak


def _real_rows(blocks: Complex[np.ndarray, "points rows n"]) -> Float[np.ndarray, "n n"]:
    """Return a square matrix with the Gramian of the blocks' real and imaginary parts."""
    rows = np.concatenate(list(blocks))
    return np.linalg.qr(np.vstack([np.real(rows), np.imag(rows)])).R


def _ranked(system: Realisation, reach: np.ndarray, sight: np.ndarray) -> Realisation:
    """Return the system in balanced states, the most important first, given Gramians' factors."""
    U, values, Vt = np.linalg.svd(sight @ reach)
    kept = values > np.finfo(float).eps * values[0]
    root = np.sqrt(values[kept])
    to_ranked = (U[:, kept] / root).T @ sight
    from_ranked = reach @ (Vt[kept].T / root)
    # Without the identity, the projection keeps the digits of slow poles.
    change = to_ranked @ (system.A - np.eye(len(system.A))) @ from_ranked
    A = np.eye(len(change)) + change
    return Realisation(A, to_ranked @ system.B, system.C @ from_ranked, system.D)
