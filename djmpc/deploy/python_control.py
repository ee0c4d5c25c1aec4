"""To and from python-control, whose arrays are signals × time and whose dt = 0 means continuous."""

from typing import Any

import numpy as np

from djmpc.analysis.closed_loop import ClosedLoop
from djmpc.analysis.figures import Loop
from djmpc.data.trajectory import Trajectory
from djmpc.extras import optional
from djmpc.plants.linear import LinearPlant
from djmpc.studies.run import Run


def from_control(source: Any, *, dt: float | None = None) -> Any:
    """Return a linear system as a `LinearPlant`, or a time response as a `Trajectory`.

    A continuous system needs `dt`, and is sampled with a zero-order hold. A response with several
    traces gives a list of experiments.
    """
    control = optional("control", "control", "from_control")
    if isinstance(source, control.TimeResponseData):
        return _from_response(source)
    if not isinstance(source, control.StateSpace | control.TransferFunction):
        raise ValueError(
            f"from_control takes a linear system or a time response, not {type(source).__name__}."
        )
    system = control.ss(source)
    if not system.isdtime(strict=True):
        if dt is None or not dt > 0:
            raise ValueError(
                f"The system is continuous (its dt is {system.dt}). Give a sample time: dt=0.1."
            )
        system = system.sample(dt, "zoh")
    elif dt is not None and system.dt is not True and not np.isclose(dt, system.dt):
        raise ValueError(f"The system is already sampled at {system.dt}, not {dt}. Leave dt out.")
    return LinearPlant(system.A, system.B, system.C, system.D)


def to_control(
    source: LinearPlant | ClosedLoop | Trajectory | Run, *, dt: float | None = None
) -> Any:
    """Return a plant or a loop as a discrete `StateSpace`, and a log or run as `TimeResponseData`.

    A loop from `closed_loop` has the inputs `u_reference`, `y_reference`, `load` and `noise`, and
    the outputs `u` and `y`, all as deviations. With several steps a solve it steps from one solve
    to the next, and each signal but the references holds all the samples between, oldest first.
    """
    control = optional("control", "control", "to_control")
    if dt is not None and not dt > 0:
        raise ValueError("dt must be positive: python-control would take 0 for continuous time.")
    if isinstance(source, LinearPlant):
        return control.ss(*map(np.asarray, (source.A, source.B, source.C, source.D)), dt or True)
    if isinstance(source, ClosedLoop) and source.ok.ndim == 0:
        return _from_loop(control, source._loop, dt)
    if not isinstance(source, Trajectory | Run) or source.u.ndim != 2:
        raise ValueError("to_control takes a LinearPlant, a Trajectory, or a single loop or Run.")
    return _to_response(control, source, dt)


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


def _from_response(response: Any) -> Trajectory | list[Trajectory]:
    steps = np.diff(response.t)
    if response.u is None or not len(steps) or np.ptp(steps) > 1e-6 * steps[0]:
        raise ValueError("The response needs inputs and even time steps: use forced_response.")

    def by_trace(signal: np.ndarray) -> np.ndarray:
        return np.reshape(signal, (len(signal), -1, len(response.t))).transpose(1, 2, 0)

    names = {"input_names": response.input_labels, "output_names": response.output_labels}
    pairs = zip(by_trace(response.u), by_trace(response.y), strict=True)
    traces = [Trajectory(u, y, dt=steps[0], **names) for u, y in pairs]
    return traces[0] if len(traces) == 1 else traces


def _to_response(control: Any, source: Trajectory | Run, dt: float | None) -> Any:
    sample_time = dt or getattr(source, "dt", None) or 1.0
    return control.TimeResponseData(
        time=sample_time * np.arange(len(source.u)),
        outputs=np.asarray(source.y).T,
        inputs=np.asarray(source.u).T,
        issiso=False,
        input_labels=list(getattr(source, "input_names", ())) or None,
        output_labels=list(getattr(source, "output_names", ())) or None,
    )
