"""Terminal ingredients that hold the end of the plan at an equilibrium."""

from jaxtyping import Array

from djmpc.problem.parts import Signals, Terminal, Terms


class TerminalEquality(Terminal):
    """The last `lag` inputs and outputs of the plan equal the reference.

    That fixes the plant's state at the end of the horizon. The reference must be an equilibrium
    that can be reached within the horizon.
    """

    def terms(self, signals: Signals, own: Array) -> Terms:
        return Terms(zeros=_ends_at_target(signals, signals.sizes.lag, "TerminalEquality"))


def _ends_at_target(signals: Signals, steps: int, name: str) -> list[Array]:
    if steps > signals.sizes.horizon:
        raise ValueError(
            f"{name} fixes the last {steps} steps, which is longer than the horizon of "
            f"{signals.sizes.horizon}. Lengthen the horizon or lower the lag."
        )
    return [
        signals.u[-steps:] - signals.u_target[-steps:],
        signals.y[-steps:] - signals.y_target[-steps:],
    ]
