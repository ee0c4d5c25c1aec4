"""What the contract asks of a predictor alone, and of a cost or a constraint alone."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from djmpc.arrays import finite_part
from djmpc.predictors.interface import Prediction, Predictor, Sizes
from djmpc.problem.free_signals import free_signals, quadratic_form
from djmpc.problem.parts import Cost, Part, Product, Signals, Terms, as_rows, terms_of
from djmpc.solvers.bounds import ordered
from djmpc.status import Status, first_failure, require

_ROUNDING = 1e-9


class Outcome(NamedTuple):
    """What a controller takes from a part, in a form that no choice of a basis changes."""

    values: list[Array]
    status: Status


class Subject(eqx.Module):
    """A part, with all that it needs to be evaluated."""

    part: eqx.AbstractVar[Any]

    @property
    def name(self) -> str:
        """That of the part's class."""
        return type(self.part).__name__

    @abc.abstractmethod
    def outcome(self) -> Outcome:
        """Evaluate the part, and raise if the result is malformed."""

    def check_meaning(self) -> None:
        """Raise if a well-formed result does not state what the solver can solve."""


class OfPredictor(Subject):
    """A predictor."""

    part: Predictor

    def outcome(self) -> Outcome:
        prediction = self.part.prediction()
        self._check_form(prediction)
        prediction = prediction.uncentred(self.part.sizes)
        spread = prediction.spread
        penalty = prediction.penalty
        return Outcome([prediction.gain, spread @ spread.T, penalty.T @ penalty], prediction.status)

    def _check_form(self, prediction: Any) -> None:
        sizes = self.part.sizes
        if not isinstance(sizes, Sizes):
            raise ValueError(f"{self.name}.sizes must be Sizes(inputs, outputs, lag, horizon).")
        if not isinstance(prediction, Prediction) or not isinstance(prediction.status, Status):
            raise ValueError(f"{self.name}.prediction must return Prediction.of(gain, status).")
        rows = sizes.horizon * sizes.outputs
        shapes = {
            "gain": (rows, sizes.regressors),
            "spread": (rows, prediction.spread.shape[-1]),
            "penalty": (len(prediction.penalty), sizes.regressors),
            "centre": (sizes.inputs + sizes.outputs,),
        }
        for field, shape in shapes.items():
            value = getattr(prediction, field)
            if value is not None and value.shape != shape:
                raise ValueError(
                    f"{self.name}: the {field} has shape {value.shape}, but must have {shape}. "
                    "Rows are the future outputs, and columns (1, past inputs, future inputs, "
                    "past outputs), each flattened by time. Mind the column for the constant."
                )


class OfTerms(Subject):
    """A cost or a constraint."""

    part: Part
    signals: Signals
    own: Array

    @staticmethod
    def at(part: Part, sizes: Sizes) -> "OfTerms":
        """Return it with signals of these sizes."""
        return OfTerms(part, *free_signals(part, sizes))

    def outcome(self) -> Outcome:
        terms = self._terms(self.signals, self.own)
        halves = [as_rows(left).T @ as_rows(right) for left, right in terms.costs]
        values = [half + half.T for half in halves] + [*terms.zeros, *terms.violations]
        status = terms.status
        for value, lower, upper in terms.ranges:  # A controller guards the bounds itself.
            values += [value, finite_part(lower), finite_part(upper)]
            valid = ordered(lower, upper).all()
            status = first_failure(status, require(valid, Status.invalid_bounds))
        return Outcome(values, status)

    def check_meaning(self) -> None:
        terms = self._terms(self.signals, self.own)
        self._check_affine(terms)
        if not self.part.economic:  # Such a cost need be convex only on the plant's trajectories.
            self._check_convex(terms)

    @eqx.filter_jit
    def _terms(self, signals: Signals, own: Array) -> Terms:
        return terms_of(self.part, self.part.retarget(signals), own)

    def _check_affine(self, terms: Terms) -> None:
        """Only a linear map of the signals gives the same terms in another basis."""
        length = len(self.signals.one)
        basis = np.random.default_rng(0).normal(size=(length, length))
        arrays, others = eqx.partition((self.signals, self.own), eqx.is_array)
        signals, own = eqx.combine(jax.tree.map(lambda array: array @ basis, arrays), others)
        found = self._terms(signals, own)
        for plain, mixed in zip(_quantities(terms), _quantities(found), strict=True):
            if not np.all(np.abs(mixed - plain @ basis) <= _ROUNDING * abs(plain) @ abs(basis)):
                raise ValueError(
                    f"{self.name} has a term that is not affine in the signals. Only index them, "
                    "add them, and multiply them by numbers. Write a constant as c * signals.one, "
                    "a square as a Product, and |x| or a maximum with variables of its own."
                )
        for plain, mixed in zip(terms.ranges, found.ranges, strict=True):
            if not np.array_equal([plain.lower, plain.upper], [mixed.lower, mixed.upper]):
                raise ValueError(
                    f"{self.name} has bounds that depend on the signals. Move that dependence "
                    "into the value that they bound."
                )

    def _check_convex(self, terms: Terms) -> None:
        own = _columns(self.own)
        decided = np.r_[_columns(self.signals.u_future), _columns(self.signals.y_future), own]
        if _least_curvature(quadratic_form(terms.costs, decided)) < -_ROUNDING:
            raise ValueError(
                f"{self.name} is not convex. Correct the sign of a Product; if it is convex only "
                "beside another cost, check their sum."
            )
        if not (isinstance(self.part, Cost) and self.part.strictly_convex and len(own)):
            return
        pinned = [Product(zero, zero) for zero in terms.zeros]
        if _least_curvature(quadratic_form([*terms.costs, *pinned], own)) < _ROUNDING:
            raise ValueError(
                f"{self.name} has variables without a quadratic price, which the default solver "
                "cannot take. Set strictly_convex = False in the class."
            )


def _quantities(terms: Terms) -> list[np.ndarray]:
    values = [limits.value for limits in terms.ranges]
    quantities = jax.tree.leaves([terms.costs, values, terms.zeros, terms.violations])
    return [np.asarray(quantity) for quantity in quantities]


def _columns(free_signal: Array) -> np.ndarray:
    return np.flatnonzero(np.any(free_signal, axis=tuple(range(free_signal.ndim - 1))))


def _least_curvature(form: np.ndarray) -> float:
    """The lowest eigenvalue, once the diagonal is scaled to one."""
    diagonal = np.abs(np.diag(form))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return np.linalg.eigvalsh(form / np.outer(scale, scale))[0]
