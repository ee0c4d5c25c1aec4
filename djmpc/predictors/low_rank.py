"""A Hankel matrix cut down to the rank that a plant of known order gives it."""

import equinox as eqx
from jaxtyping import Array

from djmpc.arrays import Values, as_count
from djmpc.data.trajectory import Data
from djmpc.predictors.robust import RobustHankel
from djmpc.solvers.linalg import truncate
from djmpc.status import Status


class LowRankHankel(RobustHankel):
    """`RobustHankel` on the best approximation of H with rank  inputs × (lag + horizon) + order.

    The singular values are those of H as it stands, so scale the channels alike first.

    Parameters
    ----------
    order
        The plant's order; `diagnose` estimates it.
    """

    order: int = eqx.field(static=True)

    def __init__(
        self,
        data: Data,
        *,
        lag: int,
        horizon: int,
        order: int,
        lambda_alpha: Values,
        lambda_sigma: Values,
        affine: bool = False,
    ) -> None:
        super().__init__(
            data,
            lag=lag,
            horizon=horizon,
            lambda_alpha=lambda_alpha,
            lambda_sigma=lambda_sigma,
            affine=affine,
        )
        self.order = as_count(order, "order", 0)
        if self.order > self.lag * self.sizes.outputs:
            raise ValueError(f"A window of lag = {lag} cannot determine {order} states. Raise lag.")

    def centre(self) -> None:
        """Centring would change the singular values."""

    def factor(self) -> tuple[Array, Status]:
        factor, status = super().factor()
        return self._truncated(factor), status

    def hankel_matrix(self) -> Array:
        return self._truncated(super().hankel_matrix())

    def _truncated(self, matrix: Array) -> Array:
        return truncate(matrix, self.input_rows + self.order)
