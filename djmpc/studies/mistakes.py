"""Say what to write when `simulate` or `record` gets something else than it takes."""

from collections.abc import Sequence
from typing import Any

from djmpc.controllers.interface import Controller
from djmpc.plants.interface import Plant
from djmpc.problem.reference import Reference

_SIMULATE = "simulate(plant, controller, reference, steps=...)"


def require_plant(plant: Any, *, following: Sequence[Any], usage: str) -> None:
    """Refuse all but a `Plant`. `following` holds the call's other positional arguments."""
    if isinstance(plant, Plant):
        return
    if isinstance(plant, Controller) or any(isinstance(other, Plant) for other in following):
        remedy = f"The plant comes first: write djmpc.{usage}."
    else:
        remedy = _how_to_make_a_plant(plant)
    raise ValueError(f"plant must be a djmpc plant, but is a {type(plant).__name__}. {remedy}")


def require_loop(plant: Any, controller: Any, reference: Any) -> None:
    """Refuse positional arguments of `simulate` that are of another kind or out of order."""
    require_plant(plant, following=[controller, reference], usage=_SIMULATE)
    if isinstance(reference, Controller):
        raise ValueError(f"The controller comes before the reference: write djmpc.{_SIMULATE}.")
    if not (isinstance(controller, Controller) or hasattr(controller, "observe")):
        raise ValueError(
            f"controller must be a djmpc controller, but is a {type(controller).__name__}. "
            "Write djmpc.MPC(predictor, cost)."
        )
    if not isinstance(reference, Reference):
        raise ValueError(
            f"reference must be a Reference, but is a {type(reference).__name__}. "
            "Write djmpc.Reference(y=setpoint)."
        )


def _how_to_make_a_plant(given: Any) -> str:
    libraries = {kind.__module__.partition(".")[0] for kind in type(given).__mro__}
    has_matrices = all(hasattr(given, name) for name in "ABCD")
    if "control" in libraries and hasattr(given, "poles"):
        return "Write djmpc.from_control(system), with dt=<sample time> if it is continuous."
    if has_matrices:
        return (
            "Write djmpc.plants.LinearPlant(system.A, system.B, system.C, system.D), "
            "with the matrices in discrete time."
        )
    if callable(given) and "control" not in libraries:
        return (
            "Write djmpc.plants.NonlinearPlant(function, states=n, inputs=m), where "
            "function(x, u) returns (x_next, y). If it makes a plant, call it: function()."
        )
    return (
        "Write djmpc.plants.LinearPlant(A, B, C, D) for matrices in discrete time, or "
        "djmpc.plants.NonlinearPlant(function, states=n, inputs=m) for (x, u) -> (x_next, y)."
    )
