"""Least squares on data of any rank, with decisions that do not depend on units."""

import warnings
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from djmpc.arrays import finite_part, is_concrete, nonzero, precise
from djmpc.data.excitation import rank_tolerance
from djmpc.data.scaling import all_samples
from djmpc.data.trajectory import Data, Trajectory
from djmpc.operations import with_value
from djmpc.predictors.coupled import row_steps, unspanned
from djmpc.predictors.from_data import Coefficients, DataPredictor, Planned
from djmpc.predictors.interface import Prediction, Sizes, checked_prediction
from djmpc.solvers.linalg import compress, pinv, row_norms
from djmpc.solvers.reduction import Consistency
from djmpc.solvers.tolerances import COARSEST
from djmpc.status import Status, first_failure, require

SPAN_TOLERANCE = 1e-3
"""The share of a regressor that may lie outside the data's span, if the data are to excite it."""

AGAINST_INTERPOLATION = (
    "Unless the log is noise-free, expect poor control: record more, or use DeePC or RobustHankel."
)

# Entries of a scaled map below these shares of its largest are taken for rounding.
_ROUNDING_FLOAT64 = 1e-12
_ROUNDING_FLOAT32 = 2e-6

Blur = Float[Array, ""] | float
"""The share of centred rows that is rounding: `Scaling.resolution`."""


class Regression(NamedTuple):
    """The least-squares solution of  wanted = gain known + residual."""

    gain: Float[Array, "wanted known"]
    residual: Float[Array, "wanted columns"]
    inverse: Float[Array, "columns known"]
    """The pseudo-inverse of `known`."""


class Fit(NamedTuple):
    """The least-squares map from the regressor to the future outputs."""

    sizes: Sizes
    centred_gain: Float[Array, "future_outputs r"]
    """For the signals less `centre`, to which the other fields refer too."""
    centre: Float[Array, " channels"] | None
    window: Consistency
    """Met by the windows that the data span."""
    misfit: Float[Array, ""]
    """The largest residual of an output, relative to its size."""
    residual: Float[Array, "future_outputs k"]
    """What the gain leaves unexplained, in the columns of the data's factor."""
    inverse: Float[Array, "k r"]
    """The pseudo-inverse of the regressors' rows."""
    rank: Float[Array, ""]
    interpolates: Bool[Array, ""]
    """Whether no column is to spare, so that any outputs at all would fit exactly."""
    status: Status

    @property
    def gain(self) -> Float[Array, "future_outputs r"]:
        """For the signals as they are."""
        return self.prediction().uncentred(self.sizes).gain

    def prediction(self, *statuses: Status, **fields: Any) -> Prediction:
        """Return the prediction with this gain. It also fails with any of the `statuses`."""
        status = first_failure(self.status, *statuses)
        return Prediction.of(self.centred_gain, status, centre=self.centre, **fields)


def drop_rounding(matrix: Array, blur: Blur) -> Array:
    """Zero the entries of a scaled map that are only rounding.

    An output that no input has reached yet must have a zero row, or a solver would meet its
    bounds with enormous inputs.
    """
    size = jnp.abs(lax.stop_gradient(matrix))
    threshold = _ROUNDING_FLOAT64 if matrix.dtype == np.float64 else _ROUNDING_FLOAT32
    return with_value(jnp.where(size > (threshold + blur) * size.max(), matrix, 0), matrix)


def regress(known: Array, wanted: Array, blur: Blur = 0.0) -> Regression:
    """Regress the rows `wanted` on the rows `known`, each scaled by its size."""
    known_size = _row_sizes(known)
    wanted_size = nonzero(row_norms(wanted))
    scaled_inverse = pinv(known / known_size[:, None], rank_tolerance(known.dtype) + blur)
    scaled_gain = drop_rounding(wanted / wanted_size[:, None] @ scaled_inverse, blur)
    gain = wanted_size[:, None] * scaled_gain / known_size[None]
    residual = wanted - gain @ known
    return Regression(
        gain=gain,
        residual=with_value(beyond_rounding(residual, wanted, blur), residual),
        inverse=scaled_inverse / known_size[None],
    )


def _row_sizes(known: Array) -> Array:
    """With more rows than columns the sizes weigh a least-squares problem, so they need a slope."""
    sizes = nonzero(row_norms(known))
    if len(known) <= known.shape[1]:
        return sizes
    return with_value(sizes, jnp.sqrt(nonzero(jnp.sum(known**2, axis=1))))


def overdetermined(rank: Float[Array, ""], columns: Array | int) -> Bool[Array, ""]:
    """Whether the regressors' rank, a whole number up to rounding, is below their columns.

    With as many independent rows as columns, any outputs at all would fit exactly.
    """
    return rank < columns - 0.5


def beyond_rounding(residual: Array, wanted: Array, blur: Blur) -> Array:
    """Zero the rows of a residual that are only the rounding of `wanted`."""
    real = row_norms(residual) > (rank_tolerance(wanted.dtype) + blur) * row_norms(wanted)
    return jnp.where(real[:, None], residual, 0)


def square_spread(matrix: Array) -> Array:
    """Return a matrix with the same product with its transpose, and no more columns than rows."""
    return compress(matrix) if matrix.shape[1] > len(matrix) else matrix


class LeastSquaresPredictor(DataPredictor):
    """A predictor that regresses the future outputs on the other rows of the Hankel matrix."""

    short_log_refusal: ClassVar[str] = (
        "its equalities would restrict the inputs. Record more, or use DeePC or RobustHankel, "
        "which have a slack"
    )
    """Why some logs without a spare column are refused, and what to do."""

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)

    @property
    def regressor_rows(self) -> int:
        """The number of rows of H above the future outputs."""
        return self.input_rows + self.lag * self.sizes.outputs

    def check_data(self) -> None:
        if not is_concrete(self):
            return
        with jax.ensure_compile_time_eval():
            interpolation = self.interpolation()
            if interpolation and _outcome(self).status == Status.not_exciting:
                raise ValueError(f"{interpolation}, and {self.short_log_refusal}.")
            checked_prediction(self)
        if interpolation:
            warnings.warn(f"{interpolation}. {AGAINST_INTERPOLATION}", stacklevel=1)

    def interpolation(self) -> str | None:
        """Say so if the fit to concrete data has no column to spare."""
        if self.columns > self.regressor_rows or not _outcome(self).interpolates:
            return None
        return (
            f"With {self.columns} columns for {self.regressor_rows} regressors, "
            f"{type(self).__name__} fits any noise in the log exactly"
        )

    def ridge(self) -> Float[Array, " p"] | None:
        """Return the square root of a penalty on the gain from each output's past, if any."""
        return None

    def suits_short_log(self, factor: Array, outside: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the stated problem is well posed although the fit interpolates.

        `outside` is the largest share of a future input that the data do not span.
        """
        return outside < jnp.sqrt(jnp.finfo(factor.dtype).eps)

    def fit(self) -> Fit:
        """Regress, and check that the data leave the future inputs free."""
        factor, status = self.factor()
        columns = self.columns
        if (ridge := self.ridge()) is not None:
            factor = self._with_ridge(factor, ridge)
            columns += self.lag * jnp.sum(ridge > 0)
        known, wanted = self.split_future(factor)
        gain, residual, inverse = regress(known, wanted, self.blur())

        missed = lax.stop_gradient(jnp.eye(len(known), dtype=known.dtype) - known @ inverse)
        rank = len(known) - jnp.trace(missed)
        interpolates = ~overdetermined(rank, columns)
        outside = self.with_constant(jnp.diagonal(missed)[None])[0, self.sizes.future_inputs].max()
        rich = outside < SPAN_TOLERANCE
        if self.columns <= self.regressor_rows:
            rich = jnp.where(interpolates, self.suits_short_log(factor, outside), rich)
        if self.coupled is not None:
            _, inputs_free = self.missing_directions(factor)
            gain, missed = self._for_coupled(known, wanted, gain)
            rich = inputs_free & ~interpolates
        return Fit(
            sizes=self.sizes,
            centred_gain=self.with_constant(gain),
            centre=self.centre(),
            window=self._window_conditions(known, missed),
            misfit=jnp.max(row_norms(residual) / nonzero(row_norms(wanted))),
            residual=residual,
            inverse=self.with_constant(inverse),
            rank=rank,
            interpolates=interpolates,
            status=first_failure(
                status, self._require_resolved(known, rank), require(rich, Status.not_exciting)
            ),
        )

    def _for_coupled(self, known: Array, wanted: Array, gain: Array) -> tuple[Array, Array]:
        """Return a gain that is causal wherever that fits exactly, and what the windows miss.

        Among dependent inputs, the shortest gain would lean on later ones.
        """
        steps = row_steps(self.sizes, affine=self.affine)[:, None]

        def causal(step: Array) -> Array:
            outputs = wanted.reshape(self.horizon, self.sizes.outputs, -1)[step]
            shortest = gain.reshape(self.horizon, self.sizes.outputs, -1)[step]
            fit = regress(jnp.where(steps <= step, known, 0), outputs, self.blur())
            return jnp.where(row_norms(fit.residual)[:, None] == 0, fit.gain, shortest)

        window = lax.stop_gradient(jnp.where(steps < 0, known, 0))
        spanned = window @ regress(window, window, self.blur()).inverse
        gain = lax.map(causal, jnp.arange(self.horizon)).reshape(gain.shape)
        return gain, lax.stop_gradient(jnp.eye(len(known), dtype=known.dtype) - spanned)

    def _require_resolved(self, known: Array, rank: Array) -> Status:
        """Return `low_precision` if a direction was dropped that may have been more than rounding.

        Rows that are not centred hide their movement behind their level.
        """
        resolution = self.scaling().resolution
        if not self.affine:
            level = resolution / jnp.finfo(known.dtype).eps
            resolution = rank_tolerance(known.dtype) * len(known) ** 0.5 * level
        full_rank = rank > min(known.shape) - 0.5
        return require(full_rank | (resolution <= COARSEST), Status.low_precision)

    def _with_ridge(self, factor: Array, ridge: Array) -> Array:
        """Append a column for each past output, with `ridge` in that output's row."""
        past_outputs = self.lag * self.sizes.outputs
        slack = jnp.eye(len(factor), past_outputs, k=-self.input_rows, dtype=factor.dtype)
        return jnp.hstack([factor, jnp.tile(ridge.astype(factor.dtype), (1, self.lag)) * slack])

    def _window_conditions(self, known: Array, missed: Array) -> Consistency:
        """Return the conditions that no part of a window lies outside the span of `known`."""
        in_window = np.ones(self.sizes.regressors, bool)
        in_window[self.sizes.future_inputs] = False
        window_rows = in_window if self.affine else in_window[1:]

        to_scaled = 1 / nonzero(row_norms(known))[None]
        conditions = self.with_constant(to_scaled.T * missed)[window_rows]
        size = self.with_constant(to_scaled)[0].at[0].set(self.columns**-0.5)
        return Consistency(jnp.where(in_window[None], conditions, 0), jnp.where(in_window, size, 0))


class _Outcome(NamedTuple):
    interpolates: Bool[Array, ""]
    status: Status


@eqx.filter_jit
@precise
def _outcome(predictor: LeastSquaresPredictor) -> _Outcome:
    fit = predictor.fit()
    return _Outcome(fit.interpolates, fit.status)


class ExactPredictor(LeastSquaresPredictor):
    """A least-squares predictor with no slack and no regulariser."""

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)

    def centre(self) -> Float[Array, " channels"] | None:
        centre = super().centre()
        if centre is None or self.columns >= self.regressor_rows:
            return centre
        # A regressor outside the data's span is fitted about the centre, so the gain depends on it.
        return with_value(centre, finite_part(all_samples(self.logged(), self.dtype)).mean(axis=0))

    def suits_short_log(self, factor: Array, outside: Float[Array, ""]) -> Bool[Array, ""]:
        """A pseudo-inverse takes any regressor, so the input need only be exciting."""
        inputs = lax.stop_gradient(factor[: self.input_rows])
        _, rank = unspanned(inputs, rank_tolerance(factor.dtype) + self.blur())
        return rank > self.input_rows - 0.5

    @precise
    def coefficients(self, past: Trajectory, plan: Planned) -> Coefficients:
        """Return the shortest α that yields the plan. σ is zero."""
        known, wanted = self.split_future(self.centred(self.hankel_matrix()))
        regressor, _ = self.split_future(self.stacked(past, plan))
        alpha = regress(known, wanted, self.blur()).inverse @ regressor
        sigma = jnp.zeros((self.hankel_depth, self.sizes.outputs), known.dtype)
        return Coefficients(alpha, sigma)


class Overdetermined(ExactPredictor):
    """The least-squares prediction, for those who read its residual and so need a spare column."""

    short_log_refusal: ClassVar[str] = (
        "cannot tell how much there is. Record more samples, or use DeePC, RobustHankel or SPC"
    )

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)

    def suits_short_log(self, factor: Array, outside: Float[Array, ""]) -> Bool[Array, ""]:
        return jnp.array(False)

    def prediction(self) -> Prediction:
        return self.fit().prediction()
