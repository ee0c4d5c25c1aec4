"""Move blocking: a long horizon with few decisions."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array

from djmpc.arrays import as_count
from djmpc.problem.parts import Constraint, Signals, Terms


class MoveBlocks(Constraint):
    """u[k] = u[k-1] at every step of the horizon but the first of each block.

    Measured disturbances are not blocked. The blocks start anew at each sample, so the applied
    input may move every time. The rest of a plan need not fit the next sample's blocks, so a
    terminal ingredient does not guarantee that the next problem is feasible.

    Parameters
    ----------
    lengths
        The number of steps in each block. If they sum to less than the horizon, the last block
        lasts to its end.

    Examples
    --------
    >>> djmpc.MoveBlocks([1, 2, 4]).lengths  # The inputs may move at steps 0, 1 and 3.
    (1, 2, 4)
    """

    lengths: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, lengths: Sequence[int]) -> None:
        if np.ndim(lengths) != 1 or len(lengths) == 0:
            raise ValueError(
                f"MoveBlocks needs a length for each block, such as [1, 2, 4], but got {lengths!r}."
            )
        self.lengths = tuple(as_count(length, "A block's length") for length in lengths)

    def held_steps(self, horizon: int) -> np.ndarray:
        """Return the steps at which the inputs may not move."""
        if sum(self.lengths) > horizon:
            raise ValueError(
                f"MoveBlocks: the lengths sum to {sum(self.lengths)}, but the horizon is "
                f"{horizon}. Shorten the blocks, or lengthen the horizon."
            )
        first_steps = np.cumsum([0, *self.lengths[:-1]])
        return np.setdiff1d(np.arange(horizon), first_steps)

    def terms(self, signals: Signals, own: Array) -> Terms:
        held_steps = self.held_steps(signals.sizes.horizon)
        decided_inputs = np.setdiff1d(np.arange(signals.sizes.inputs), signals.given)
        return Terms(zeros=[signals.moves[np.ix_(held_steps, decided_inputs)]])
