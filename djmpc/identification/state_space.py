"""State-space models of a log, with no more poles than it shows.

A long ARX model is free of the bias that noise gives a short one, but most of its poles describe
that noise. So it only supplies the states: the directions in which its free response to the logged
windows varies most. A second regression on those gives the model.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.linalg import LinAlgError, solve_discrete_are

from djmpc.arrays import as_count, as_key, require_concrete
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.identification.arx import fit_arx, long_lag
from djmpc.identification.one_step import OneStep
from djmpc.identification.standard import Standard
from djmpc.matrices import spectral_radius
from djmpc.plants.linear import LinearPlant

_MOST_STATES = 40
_JUDGED_SAMPLES = 4000
"""Orders are compared on no more samples than these."""
_EXACT = 1e-9
"""In spreads. A residual below this, or below some roundings of the log, is no noise."""
_ROUNDINGS = 30
# The fit is not quite the most likely one, so a spare state also gains by mending its errors. The
# criterion therefore counts a parameter several times.
_PRICE_OF_STATE = 2
_PRICE_OF_DRIVE = 3
_BLOCKS = 20
"""The stretches into which a log is cut for resampling."""


def surrogates(data: Data, *, count: int = 16, key: PRNGKeyArray) -> list[LinearPlant]:
    """Return linear plants that could have made the log, for `closed_loop` and `Requirements`.

    The first is fitted to the whole log, and the others to stretches drawn from it with
    replacement. They describe deviations from the operating point. Their order is chosen by an
    information criterion, and they leave out most drift that no input explains.
    """
    require_concrete((data, key), "surrogates")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    fit = StateSpaceFit.of(experiments(data))
    return [fit.plant, *(fit.resampled(rng) for _ in range(as_count(count, "count") - 1))]


class _Model(NamedTuple):
    """x⁺ = A x + B u + w and y = C x + D u + v, where x is `states` times the window."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    noise: np.ndarray
    """The covariance of (w, v)."""
    states: np.ndarray

    def kalman_gain(self) -> np.ndarray:
        """Return the gain of the best one-step predictor."""
        n = len(self.A)
        noise = self.noise + 1e-6 * np.diag(np.diag(self.noise))  # It may be singular.
        Q, S, R = noise[:n, :n], noise[:n, n:], noise[n:, n:]
        P = solve_discrete_are(self.A.T, self.C.T, Q, R, s=S)
        return np.linalg.solve(self.C @ P @ self.C.T + R, (self.A @ P @ self.C.T + S).T).T


class _Rows(NamedTuple):
    """Standard, centred windows with the sample that follows each, and their long ARX model."""

    window: np.ndarray
    u: np.ndarray
    y: np.ndarray
    arx: OneStep
    directions: np.ndarray
    """From the window to the states, the strongest first."""
    strengths: np.ndarray
    """How far each moves the free response, in spreads."""

    @classmethod
    def of(cls, known: np.ndarray, y: np.ndarray, lag: int, rounding: float) -> Self:
        arx = fit_arx(known, y, lag, affine=True, rounding=rounding)
        window, u = np.split(known - known.mean(axis=0), [arx.states], axis=1)
        free = _free_response(arx)
        triangle = np.linalg.qr(window, mode="r") / np.sqrt(len(window))
        axes, strengths, _ = np.linalg.svd(free @ triangle.T, full_matrices=False)
        return cls(window, u, y - y.mean(axis=0), arx, axes.T @ free, strengths)

    def model(self, order: int) -> _Model:
        """Regress the output and the next state on the strongest states."""
        states = self.directions[:order] / np.maximum(self.strengths[:order, None], 1e-300)
        known = np.c_[self.window @ states.T, self.u]
        following = np.c_[self.window, self.u, self.y] @ (states @ self.arx.shift).T
        of_y = np.linalg.lstsq(known, self.y)[0]
        of_next = np.linalg.lstsq(known, following)[0]
        A, B = np.split(of_next.T, [order], axis=1)
        C, D = np.split(of_y.T, [order], axis=1)
        residuals = np.c_[following - known @ of_next, self.y - known @ of_y]
        noise = residuals.T @ residuals / len(residuals)
        return _Model(A=A, B=B, C=C, D=D, noise=noise, states=states)


class StateSpaceFit(NamedTuple):
    """The model of a whole log, and what it takes to fit the same kind to parts of it."""

    known: np.ndarray
    y: np.ndarray
    lag: int
    standard: Standard
    model: _Model
    drift: np.ndarray
    """The model's poles that belong to disturbances alone."""

    @classmethod
    def of(cls, logs: Sequence[Trajectory], least_lag: int = 1) -> Self:
        """Choose the order, and fit."""
        lag = long_lag(logs, least_lag)
        standard = Standard.of_logs(logs, centred=True)
        lengths = [len(log) - lag for log in logs if len(log) > lag]
        if sum(lengths) <= len(standard.spread):
            raise ValueError("There are too few samples to fit a model to. Record more.")
        known, y = standard.regression_rows(logs, lag)
        rows = _Rows.of(known, y, lag, standard.rounding)
        floor = max(_EXACT, _ROUNDINGS * standard.rounding)
        orders = range(1, min(max(np.sum(rows.strengths > floor), 1), _MOST_STATES + lag) + 1)

        if np.std(y - known @ rows.arx.theta.T, axis=0).max() <= floor:
            return cls(known, y, lag, standard, rows.model(orders[-1]), drift=np.zeros(0))
        judge = _Judge(rows, lengths, floor)
        model = min(map(rows.model, orders), key=judge.criterion)
        return cls(known, y, lag, standard, model, judge.drift(model))

    @property
    def order(self) -> int:
        """The number of states that the inputs move."""
        return len(self.model.A) - len(self.drift)

    @property
    def plant(self) -> LinearPlant:
        """The model in the log's units."""
        return self._as_plant(self.model)

    def resampled(self, rng: np.random.Generator) -> LinearPlant:
        """Fit the same order to blocks of the log, drawn with replacement."""
        blocks = np.array_split(np.arange(len(self.y)), _BLOCKS)
        drawn = np.concatenate([blocks[i] for i in rng.integers(_BLOCKS, size=_BLOCKS)])
        rows = _Rows.of(self.known[drawn], self.y[drawn], self.lag, self.standard.rounding)
        return self._as_plant(rows.model(len(self.model.A)))

    def _as_plant(self, model: _Model) -> LinearPlant:
        kept = _without_modes(model.A, self.drift)
        u_spread, y_spread = np.split(self.standard.spread, [self.standard.inputs])
        C = y_spread[:, None] * model.C
        D = y_spread[:, None] * model.D
        return LinearPlant(kept @ model.A, kept @ model.B / u_spread, C, D / u_spread)


class _Judge(NamedTuple):
    """Scores models by their errors in predicting one step."""

    rows: _Rows
    lengths: list[int]
    """Of each experiment's rows."""
    floor: float

    def criterion(self, model: _Model) -> float:
        """Return the information criterion: the lower, the better."""
        try:
            errors = self._errors(model)
        except (LinAlgError, ValueError):
            return np.inf
        n, m = model.B.shape
        return self._information(errors, parameters=_PRICE_OF_STATE * n * (m + 2 * len(model.C)))

    def drift(self, model: _Model) -> np.ndarray:
        """Return the poles without whose drive by the inputs the model can predict as well."""
        found = np.zeros(0)
        if not np.isfinite(self.criterion(model)):
            return found
        n, m = model.B.shape
        errors = self._errors(model)
        whiten = np.linalg.inv(np.linalg.cholesky(self._covariance(errors)))
        of_B = self._effects_of_B(model)
        undriven = errors + of_B @ model.B.ravel()

        def criterion(poles: np.ndarray) -> float:
            effects = of_B @ np.kron(_without_modes(model.A, poles), np.eye(m))
            effects = effects - effects.mean(axis=0)
            B = np.linalg.lstsq(
                (whiten @ effects).reshape(-1, n * m), (undriven @ whiten.T).ravel(), rcond=1e-9
            )[0]
            driven = (n - len(poles)) * m
            return self._information(undriven - effects @ B, parameters=_PRICE_OF_DRIVE * driven)

        poles = np.linalg.eigvals(model.A)
        for pole in sorted(poles[poles.imag >= 0], key=abs, reverse=True):
            found = min(found, np.r_[found, np.unique([pole, pole.conjugate()])], key=criterion)
        return found

    def _information(self, errors: np.ndarray, parameters: int) -> float:
        _, log_volume = np.linalg.slogdet(self._covariance(errors))
        return len(errors) * log_volume + parameters * np.log(len(errors))

    def _covariance(self, errors: np.ndarray) -> np.ndarray:
        return np.atleast_2d(np.cov(errors.T)) + self.floor**2 * np.eye(errors.shape[1])

    def _errors(self, model: _Model) -> np.ndarray:
        rows = self.rows
        K = model.kalman_gain()
        unexplained = (rows.y - rows.u @ model.D.T)[:_JUDGED_SAMPLES]
        drive = rows.u[:_JUDGED_SAMPLES] @ model.B.T + unexplained @ K.T
        starts = rows.window[:_JUDGED_SAMPLES] @ model.states.T
        return unexplained - self._filtered(model.A - K @ model.C, drive, starts) @ model.C.T

    def _effects_of_B(self, model: _Model) -> np.ndarray:
        """Return how each entry of B moves each prediction."""
        n = len(model.A)
        drive = np.kron(np.eye(n)[None], self.rows.u[:_JUDGED_SAMPLES, None])
        observer = model.A - model.kalman_gain() @ model.C
        return model.C @ self._filtered(observer, drive, np.zeros_like(drive))

    def _filtered(self, observer: np.ndarray, drive: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Run x⁺ = observer x + drive. Each experiment begins at its row of `starts`."""
        first_rows = set(np.cumsum(self.lengths).tolist())
        x = starts.copy()
        for t in range(1, len(x)):
            if t not in first_rows:
                x[t] = observer @ x[t - 1] + drive[t - 1]
        return x


def _free_response(arx: OneStep) -> np.ndarray:
    """Return the map from a window to the outputs that follow without input, less any growth."""
    A, _, C, _ = arx.matrices()
    A = A / max(spectral_radius(A), 1)
    blocks = [C]
    for _ in range(arx.sizes.lag):
        blocks.append(blocks[-1] @ A)
    return np.vstack(blocks)


def _without_modes(A: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Return the projector that removes the modes nearest to these poles, and keeps the others."""
    if not len(poles):
        return np.eye(len(A))
    values, vectors = np.linalg.eig(A)
    nearest = values[np.abs(values[None] - poles[:, None]).argmin(axis=1)]
    kept = ~np.isin(values, np.r_[nearest, nearest.conj()])
    return np.real(vectors * kept @ np.linalg.pinv(vectors))
