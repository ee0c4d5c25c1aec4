"""To and from python-control, whose arrays are signals × time and whose dt = 0 means continuous."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from djmpc.analysis.closed_loop import ClosedLoop
from djmpc.analysis.figures import Loop
from djmpc.arrays import require_concrete
from djmpc.data.trajectory import Trajectory
from djmpc.deploy.control_responses import from_response, to_response, to_responses
from djmpc.deploy.realisation import Realisation, companion_form, fewest_states, side_by_side
from djmpc.extras import optional
from djmpc.plants.linear import LinearPlant
from djmpc.studies.run import Run


def from_control(source: Any, *, dt: float | None = None) -> Any:
    """Return a linear system as a `LinearPlant`, or a time response as a `Trajectory`.

    A continuous system needs `dt`, and is sampled with a zero-order hold. So is one whose timebase
    is None, unless it is a static gain. For anything already sampled, `dt` must agree or be left
    out. A `StateSpace` keeps its states, and a single transfer function gets those of `tf2ss`. A
    matrix of transfer functions is reduced to the states that its response needs.

    A response with several traces, or a list of responses, gives a list of experiments.
    python-control simulates a continuous system with ramps between the input's samples, where a
    controller holds each one, so sample the system first. Ramps cause a warning if the response's
    states reveal them.
    """
    control = optional("control", "control", "from_control")
    if dt is not True:
        dt = _as_sample_time(dt)
    if isinstance(source, control.StateSpace | control.TransferFunction):
        return _from_system(control, source, dt)

    is_list = isinstance(source, list | tuple) and len(source) > 0
    logs = []
    for response in source if is_list else [source]:
        if not isinstance(response, control.TimeResponseData):
            raise ValueError(
                "from_control takes a linear system or time responses, "
                f"not {type(response).__name__}. {_remedy(control, response)}"
            )
        logs += from_response(response)
    for log in logs:
        _check_agreement("response", log.dt, dt)
    return logs if is_list or len(logs) > 1 else logs[0]


def to_control(
    source: LinearPlant | ClosedLoop | Trajectory | Run | Sequence[Trajectory | Run],
    *,
    dt: float | None = None,
) -> Any:
    """Return a plant or a loop as a discrete `StateSpace`, and a log or run as `TimeResponseData`.

    Without `dt`, a system's sample time is unspecified, and a response has that of its log, or 1.
    A list or a batch gives a trace for each member, or a `TimeResponseList` if their times or
    names differ.

    A loop from `closed_loop` has the inputs `u_reference`, `y_reference`, `load` and `noise`, and
    the outputs `u` and `y`, all as deviations. With several steps a solve it steps from one solve
    to the next, and each signal but the references holds all the samples between, oldest first.
    """
    control = optional("control", "control", "to_control")
    require_concrete((source, dt), "to_control")
    # True is python-control's word for an unspecified sample time.
    dt = None if dt is True else _as_sample_time(dt)
    if isinstance(source, LinearPlant):
        _check_single(source.A.ndim - 2, "plant")
        return control.ss(*map(np.asarray, (source.A, source.B, source.C, source.D)), dt or True)
    if isinstance(source, ClosedLoop):
        _check_single(source.ok.ndim, "loop")
        if not source.ok:
            raise ValueError("The loop's controller fails on its plant. See the loop's status.")
        return _from_loop(control, source._loop, dt)
    if isinstance(source, Trajectory | Run):
        return to_response(control, source, dt)
    is_list = isinstance(source, list | tuple) and len(source) > 0
    if is_list and all(isinstance(item, Trajectory | Run) for item in source):
        return to_responses(control, source, dt)
    raise ValueError(
        "to_control takes a LinearPlant, a loop from closed_loop, or one or more Trajectory or "
        f"Run, not this {type(source).__name__}. For a nonlinear plant, pass a log from record."
    )


def _as_sample_time(dt: Any) -> float | None:
    """Convert to a Python float, since python-control refuses most other numbers."""
    if dt is None:
        return None
    require_concrete(dt, "from_control")
    value = np.asarray(dt)
    if value.ndim != 0 or value.dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise ValueError(
            f"dt must be positive and finite, but is {dt!r}. Give a sample time such as dt=0.1: "
            "djmpc has no continuous time."
        )
    return float(value)


def _check_agreement(kind: str, own: float | None, dt: float | None) -> None:
    if own is None or own is True or dt is None or dt is True:
        return
    if not math.isclose(own, dt, rel_tol=1e-5):
        raise ValueError(f"The {kind} is already sampled at {own}, not {dt}. Leave dt out.")


def _check_single(batch_axes: int, kind: str) -> None:
    if batch_axes:
        raise ValueError(
            f"to_control takes a single {kind}, but this is a batch. "
            "Pick one: jax.tree.map(lambda leaf: leaf[0], batch)."
        )


def _remedy(control: Any, source: Any) -> str:
    """Say how to get something that converts."""
    if isinstance(source, control.FrequencyResponseData):
        return "Frequency data have no states: fit a transfer function to them first."
    if isinstance(source, control.StateSpace | control.TransferFunction):
        return "Convert the systems of a list one at a time."
    if isinstance(source, control.NonlinearIOSystem):
        return (
            "Pass control.linearize(system, x0, u0), or write the dynamics in JAX for "
            "djmpc.plants.NonlinearPlant."
        )
    return "Make one with control.ss, control.tf or control.forced_response."


def _from_system(control: Any, system: Any, dt: float | None) -> LinearPlant:
    if not (system.ninputs and system.noutputs):
        raise ValueError("The system has no inputs or no outputs. Give it at least one of each.")
    if system.dt is not None and not 0 <= system.dt < np.inf:
        raise ValueError(f"The system's dt is {system.dt}. Build it with 0 or a sample time.")
    if isinstance(system, control.StateSpace):
        matrices = map(_as_real, (system.A, system.B, system.C, system.D))
        return LinearPlant(*_discrete(Realisation(*matrices), system.dt, dt))

    entries = [
        [_discrete(_entry(system, row, column), system.dt, dt) for column in range(system.ninputs)]
        for row in range(system.noutputs)
    ]
    if system.issiso():
        return LinearPlant(*entries[0][0])
    return LinearPlant(*fewest_states(side_by_side(entries)))


def _as_real(coefficients: Any) -> np.ndarray:
    if np.any(np.imag(coefficients)) or not np.isfinite(coefficients).all():
        raise ValueError("The system holds NaN, inf or complex numbers. Give finite, real ones.")
    return np.real(coefficients).astype(float)


def _entry(system: Any, row: int, column: int) -> Realisation:
    numerator = np.trim_zeros(_as_real(system.num[row][column]), "f")
    denominator = np.trim_zeros(_as_real(system.den[row][column]), "f")
    if len(numerator) > len(denominator):
        raise ValueError(
            f"The transfer function from {system.input_labels[column]} to "
            f"{system.output_labels[row]} is improper: with more zeros than poles, it needs "
            "future inputs. Add poles, such as a fast filter or a delay."
        )
    return companion_form(numerator, denominator)


def _discrete(system: Realisation, timebase: float | None, dt: float | None) -> Realisation:
    """Sample the system, unless it is sampled already or has no dynamics."""
    if timebase:
        _check_agreement("system", timebase, dt)
        return system
    if len(system.A) == 0:
        return system
    if dt is not None and dt is not True:
        return system.sampled(dt)
    if timebase is None:
        raise ValueError(
            "The system's dt is None, so it may be continuous or discrete. If it is continuous, "
            "give a sample time: dt=0.1. If it is discrete, build it with dt=True."
        )
    raise ValueError(
        f"The system is continuous (its dt is {timebase}). Give a sample time: dt=0.1."
    )


def _from_loop(control: Any, loop: Loop, dt: float | None) -> Any:
    ports = loop.ports
    m, p, _, _ = loop.law.layout.sizes
    inputs = {
        "u_reference": ports.targets[1 : 1 + m],
        "y_reference": ports.targets[1 + m : 1 + m + p],
        "load": ports.load,
        "noise": ports.noise,
    }
    outputs = {"u": ports.u, "y": ports.y}

    def places(signals: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([place.ravel() for place in signals.values()])

    def labels(signals: dict[str, np.ndarray]) -> list[str]:
        return [f"{name}[{i}]" for name, place in signals.items() for i in range(place.size)]

    system = loop.in_user_units().part(places(outputs), places(inputs))
    period = True if dt is None else dt * ports.steps
    return control.ss(
        *map(np.asarray, system), period, inputs=labels(inputs), outputs=labels(outputs)
    )
