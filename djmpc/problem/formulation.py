"""The parts of a controller as a whole: their order, and the checks that they fit together."""

from collections.abc import Sequence
from typing import Any, Protocol

import equinox as eqx

from djmpc.predictors.final_control_error import FinalControlError
from djmpc.predictors.interface import Prediction, Sizes
from djmpc.problem.condensing import condense
from djmpc.problem.parts import Constraint, Cost, Part, Terminal
from djmpc.problem.reference import Reference


class Formulation(Protocol):
    """Anything that is built from a predictor and the three kinds of part."""

    @property
    def predictor(self) -> Any: ...
    @property
    def cost(self) -> Cost: ...
    @property
    def constraints(self) -> tuple[Constraint, ...]: ...
    @property
    def terminal(self) -> Terminal | None: ...


def expect(value: Any, kind: Any, name: str, example: str) -> None:
    """Raise unless `value` is of this kind."""
    if isinstance(value, kind):
        return
    got = f"of type {type(value).__name__}" if isinstance(value, eqx.Module) else repr(value)
    raise ValueError(f"{name} must be something like djmpc.{example}, but is {got:.60}.")


def as_constraints(given: Constraint | Sequence[Constraint]) -> tuple[Constraint, ...]:
    """Accept one constraint or several."""
    constraints = tuple(given) if isinstance(given, Sequence) else (given,)
    for constraint in constraints:
        expect(constraint, Constraint, "Each constraint", "InputBounds(lower, upper)")
    return constraints


def parts_of(formulation: Formulation) -> tuple[Part, ...]:
    """Return the cost, the terminal ingredient and the constraints: the order of retargeting."""
    cost = formulation.cost
    terminal = formulation.terminal
    expect(cost, Cost, "cost", "QuadraticCost(Q, R)")
    expect(terminal, Terminal | None, "terminal", "TerminalEquality()")
    if isinstance(formulation.predictor, FinalControlError) and cost.output_weight_varies:
        raise ValueError(
            "FinalControlError prices its uncertainty by one Q for all steps. Give such a Q and no "
            "Q_final, or use another predictor."
        )
    if terminal is None:
        return cost, *formulation.constraints
    return cost, terminal, *formulation.constraints


def check_shapes(parts: Sequence[Part], sizes: Sizes) -> None:
    """Raise if a part does not fit a problem of these sizes. Nothing is computed."""
    eqx.filter_eval_shape(_condense_blank, tuple(parts), sizes)


@eqx.filter_jit  # For its cache of traces.
def _condense_blank(parts: Sequence[Part], sizes: Sizes) -> None:
    condense(Prediction.blank(sizes), sizes, parts)


def checked(
    reference: Reference, terminal: Terminal | None, constraints: Sequence[Constraint] = ()
) -> Reference:
    """Return `reference`, or raise if it does not fit the terminal ingredient or the constraints.

    A controller that cannot follow a reference's bounds passes no constraints.
    """
    expect(reference, Reference, "reference", "Reference(u=..., y=...)")
    only_outputs = reference.u is None and reference.y is not None
    if only_outputs and terminal is not None and terminal.needs_input_reference():
        raise ValueError(
            f"{type(terminal).__name__} needs the equilibrium input too. Give "
            "Reference(u=..., y=...), or use ArtificialEquilibrium."
        )
    narrowable = {part.bounds.signal for part in constraints if part.bounds is not None}
    unmatched = reference.bounded() - narrowable
    if unmatched:
        signal = min(unmatched)
        kind = "InputBounds" if signal == "u" else "OutputBounds"
        raise ValueError(
            f"Reference.{signal}_min and {signal}_max narrow a controller's {kind}, and this one "
            f"has none that can change. Use an MPC with {kind}(-inf, inf) or tighter ones."
        )
    return reference
