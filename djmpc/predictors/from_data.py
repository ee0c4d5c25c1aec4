"""What the predictors that are built from logged data have in common."""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from djmpc.arrays import all_finite, as_count, is_concrete
from djmpc.data import packing
from djmpc.data.excitation import excitation, rank_tolerance
from djmpc.data.hankel import column_count, hankel, joined_factor
from djmpc.data.scaling import Scaling
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.predictors.coupled import (
    FEWEST_INPUTS,
    CoupledLog,
    might_have_neighbour,
    unspanned,
    with_neighbours,
)
from djmpc.predictors.interface import Predictor, Sizes
from djmpc.status import Status, require


class Planned(Protocol):
    """Future inputs and outputs, such as a `Plan`."""

    @property
    def u(self) -> Array: ...
    @property
    def y(self) -> Array: ...


class Coefficients(NamedTuple):
    """The variables that condensing eliminates: (u, y + σ) = H α."""

    alpha: Float[Array, " columns"]
    sigma: Float[Array, "lag_plus_horizon p"]


class DataPredictor(Predictor):
    """A predictor on the Hankel matrix of `data`, with depth `lag + horizon`.

    Its rows are ordered (1 if affine, inputs, outputs), so that the future outputs come last. If
    it is affine, it factorises the data less their mean. That is a change of basis, and
    its `Prediction` carries the `centre`.
    """

    data: Trajectory | tuple[Trajectory, ...]
    lag: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    affine: bool = eqx.field(static=True)

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        self.data = data if isinstance(data, Trajectory) else experiments(data)
        self.lag = as_count(lag, "lag")
        self.horizon = as_count(horizon, "horizon")
        self.affine = bool(affine)

    def __check_init__(self) -> None:
        logs = experiments(self.data)
        lengths = packing.lengths(logs)
        if lengths[0] >= self.sizes.inputs:  # Else it is transposed, and the next check says so.
            self.sizes.check()
        self._check_lengths(lengths)
        try:
            self.check_free_inputs()
        except ValueError:
            # Only a controller can tell whether the later inputs are a neighbour's outputs.
            if not might_have_neighbour(logs, self.hankel_depth, affine=self.affine):
                raise
        else:
            return
        if is_concrete(self.data):
            with_neighbours(self, inputs=1, neighbours=1).check_data()

    def check_free_inputs(self) -> None:
        """Raise unless concrete data suit a controller that chooses every input."""
        logs = experiments(self.data)
        if packing.has_concrete_inputs(logs):
            report = excitation(logs, self.hankel_depth, affine=self.affine)
            if not report.ok:
                raise ValueError(str(report))
        if is_concrete(self.data):
            self.check_data()

    def _check_lengths(self, lengths: tuple[int, ...]) -> None:
        depth = self.hankel_depth
        samples = sum(lengths)
        needed = self.input_rows + len(lengths) * (depth - 1)
        if samples < needed:
            wide = self.sizes.inputs > samples
            remedy = "Record more, or chain a predictor of a shorter horizon with Segmented."
            if wide:
                remedy = "Time must be the first axis: transpose u and y."
            raise ValueError(
                f"There are too few samples: {samples}, "
                f"but lag {self.lag} and horizon {self.horizon} need at least {needed} "
                f"for a persistently exciting input. {remedy}"
            )
        for number, length in enumerate(lengths):
            if length < depth:
                raise ValueError(
                    f"Experiment {number} has too few samples: {length}, "
                    f"but one column of the Hankel matrix needs {depth}. "
                    "Leave it out, or shorten the horizon."
                )

    def check_data(self) -> None:
        """Raise if concrete, exciting data do not suit this predictor for a reason of its own."""

    @property
    def sizes(self) -> Sizes:
        return Sizes.of(packing.representative(self.logged()), self.lag, self.horizon)

    def logged(self) -> tuple[Trajectory, ...]:
        return experiments(self.data)

    @property
    def coupled(self) -> CoupledLog | None:
        """The first log, if it is marked as one whose later inputs may depend on each other."""
        first = packing.representative(self.logged())
        return first if isinstance(first, CoupledLog) else None

    @property
    def has_offset(self) -> bool:
        return self.affine

    @property
    def hankel_depth(self) -> int:
        """The number of consecutive samples in a column of the Hankel matrix."""
        return self.lag + self.horizon

    @property
    def columns(self) -> int:
        """The number of columns of the Hankel matrix, which is the length of α."""
        return column_count(packing.lengths(self.logged()), self.hankel_depth)

    @property
    def input_rows(self) -> int:
        """The number of rows of H above the outputs: the inputs, and the ones if it has them."""
        rows = self.hankel_depth * self.sizes.inputs
        return rows + 1 if self.affine else rows

    @property
    def output_rows(self) -> int:
        """The number of rows of H that hold outputs, past and future."""
        return self.hankel_depth * self.sizes.outputs

    @property
    def future_rows(self) -> int:
        """The number of rows of H that hold future outputs."""
        return (self.hankel_depth - self.lag) * self.sizes.outputs

    @property
    def dtype(self) -> Any:
        """The floating-point type of the data."""
        return np.result_type(*{leaf.dtype for leaf in jax.tree.leaves(self.data)})

    def scaling(self) -> Scaling:
        """Return the mean and the spread of each input, and then each output."""
        return Scaling.of_logs(self.logged(), self.dtype)

    def centre(self) -> Float[Array, " channels"] | None:
        """Return what is subtracted from each channel, if anything is."""
        return self.scaling().centre if self.affine else None

    def blur(self) -> Float[Array, ""] | float:
        """Return the share of a row that is rounding because centring has removed its level."""
        return self.scaling().resolution if self.affine else 0.0

    def factor(self) -> tuple[Float[Array, "rows k"], Status]:
        """Return a narrow C with C Cᵀ = H Hᵀ for the centred H, and whether the data are finite."""
        logs = self.logged()
        log = packing.joined(logs)
        finite = all_finite(log)
        u, y = (jnp.where(finite, signal, 0).astype(self.dtype) for signal in (log.u, log.y))
        if (centre := self.centre()) is not None:
            u_centre, y_centre = jnp.split(centre[None], [self.sizes.inputs], axis=1)
            u -= u_centre
            y -= y_centre
        factor = joined_factor([u, y], packing.lengths(logs), self.hankel_depth, affine=self.affine)
        return factor, require(finite, Status.invalid_data)

    def missing_directions(self, matrix: Array) -> tuple[Array, Bool[Array, ""]]:
        """For a coupled log and a matrix with the rows of H, return what its inputs do not span.

        Those are columns of the rows' own sizes. The flag says whether the log is rich enough.
        """
        assert self.coupled is not None
        rows = matrix[: self.input_rows]
        tolerance = rank_tolerance(matrix.dtype) + self.blur()
        missing, rank = unspanned(rows, tolerance)
        rich = self.coupled.is_rich(rows, rank, self.hankel_depth, tolerance)
        return jnp.pad(missing, ((0, len(matrix) - len(rows)), (0, 0))), rich

    def hankel_matrix(self) -> Float[Array, "rows columns"]:
        """Return H itself."""
        matrix = hankel(self.data, self.hankel_depth)
        return jnp.vstack([jnp.ones_like(matrix[:1]), matrix]) if self.affine else matrix

    def split_future(self, matrix: Array) -> tuple[Array, Array]:
        """Split an array with the rows of H into the regressors and the future outputs."""
        known, wanted = jnp.split(matrix, [len(matrix) - self.future_rows])
        return known, wanted

    def centred(self, matrix: Array) -> Array:
        """Centre a matrix or a vector that has the rows of H."""
        centre = self.centre()
        if centre is None:
            return matrix
        every_row = self.sizes._replace(lag=self.hankel_depth, horizon=0).regressor_channels
        row_centres = jnp.pad(centre[every_row], (1, 0)).astype(matrix.dtype)
        return matrix - jnp.tensordot(row_centres, matrix[0], axes=0)

    def with_constant(self, matrix: Array) -> Array:
        """Give a matrix a column for the constant in r, if H has no such row."""
        return matrix if self.affine else jnp.pad(matrix, ((0, 0), (1, 0)))

    def stacked(self, past: Trajectory, plan: Planned) -> Float[Array, " rows"]:
        """Return a window and a plan in the order of the rows of H, centred."""
        regressor = self.regressor(past, plan.u)
        known = regressor if self.affine else regressor[1:]
        return self.centred(jnp.concatenate([known, plan.y.astype(known.dtype).ravel()]))


def data_predictors(predictor: Any) -> list[DataPredictor]:
    """Return the predictor, or those that it wraps, if they are built from one set of logs."""
    nodes = jax.tree.leaves(predictor, is_leaf=lambda node: isinstance(node, DataPredictor))
    found = [node for node in nodes if isinstance(node, DataPredictor)]
    return [node for node in found if packing.representative(node.logged()).u.ndim == 2]


def require_free_inputs(predictor: Any) -> None:
    """Refuse a log that the constructor let pass because it might have been a subsystem's."""
    for part in data_predictors(predictor):
        if part.sizes.inputs >= FEWEST_INPUTS:
            part.check_free_inputs()
