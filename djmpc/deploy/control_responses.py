"""Logs and runs to and from python-control's time responses, of shape signals × traces × time."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from djmpc.data.trajectory import Trajectory, default_names
from djmpc.studies.run import Run

_RESERVED_COLUMNS = ("time", "trace")
_EXACT_FIT = 1e-9
_CLEARLY_BETTER_FIT = 10


def from_response(response: Any) -> list[Trajectory]:
    """Return an experiment for each trace."""
    if not response.ninputs:
        raise ValueError(
            "The response has no inputs. Use forced_response, with zero inputs and an initial "
            "state for a free response."
        )
    dt = _time_step(np.asarray(response.t, float))
    inputs = _by_trace(response.u, response.ninputs)
    outputs = _by_trace(response.y, response.noutputs)
    kinds = response.trace_types or ()
    if any(kind == "impulse" and not u.any() for kind, u in zip(kinds, inputs, strict=False)):
        raise ValueError(
            "The impulse of a continuous system is missing from the response's inputs. Sample the "
            "system first: control.impulse_response(system.sample(dt))."
        )

    input_names = response.input_labels or default_names("u", response.ninputs)
    logs = [
        Trajectory(u, y, input_names=input_names, output_names=response.output_labels, dt=dt)
        for u, y in zip(inputs, outputs, strict=True)
    ]
    if response.nstates and any(map(_is_ramped, _by_trace(response.x, response.nstates), inputs)):
        warnings.warn(
            "This response was simulated with ramps between the input's samples. A controller "
            "holds its input, so the data show it a plant that is half a sample too fast. "
            "Simulate a discrete system, such as system.sample(dt), at its own sample time.",
            stacklevel=3,
        )
    return logs


def to_response(control: Any, source: Trajectory | Run, dt: float | None) -> Any:
    """Return a log or a run as one response, with a trace for each member if it is a batch."""
    u = _time_last(source.u)
    y = _time_last(source.y)
    input_labels, output_labels = _labels(source)
    name = "run" if isinstance(source, Run) else "experiment"
    traces = u.shape[1] if u.ndim == 3 else 0
    sample_time = dt or getattr(source, "dt", None) or 1.0
    return control.TimeResponseData(
        time=sample_time * np.arange(u.shape[-1]),
        outputs=y,
        inputs=u,
        issiso=False,
        input_labels=input_labels,
        output_labels=output_labels,
        trace_labels=default_names(name, traces),
        trace_types=[None] * traces or None,  # Its plot indexes these whenever there are traces.
        sysname=name,
        title=name.capitalize(),
    )


def to_responses(control: Any, sources: Sequence[Trajectory | Run], dt: float | None) -> Any:
    """Return one response with several traces if they fit together, or else a list."""
    responses = [to_response(control, source, dt) for source in sources]
    first = responses[0]
    if len({(response.ninputs, response.noutputs) for response in responses}) > 1:
        raise ValueError(
            "The experiments differ in their numbers of inputs or outputs. Convert one at a time."
        )
    if all(_fit_together(first, response) for response in responses):
        traces = sum(max(response.ntraces, 1) for response in responses)
        labels = default_names(first.sysname, traces)
        return control.combine_time_responses(responses, trace_labels=labels)
    if any(response.ntraces for response in responses):
        raise ValueError("The batches differ in their times or names. Convert one at a time.")
    for index, response in enumerate(responses):
        response.sysname = f"{response.sysname}[{index}]"

    class Experiments(control.TimeResponseList):
        """python-control's list, with the table that it lacks."""

        def to_pandas(self) -> Any:
            import pandas

            tables = [response.to_pandas().assign(trace=response.sysname) for response in self]
            return pandas.concat(tables, ignore_index=True)

    return Experiments(responses)


def _fit_together(first: Any, second: Any) -> bool:
    return (
        np.array_equal(first.t, second.t)
        and first.input_labels == second.input_labels
        and first.output_labels == second.output_labels
    )


def _time_step(time: np.ndarray) -> float | None:
    steps = np.diff(time)
    if len(steps) == 0:
        return None
    rounding = 4 * np.spacing(np.abs(time).max())
    if not (steps.min() > 0 and np.ptp(steps) <= 1e-6 * steps[0] + rounding):
        raise ValueError(
            "The response needs even time steps that go forwards. Simulate at dt * np.arange(N)."
        )
    if time[0] == 0:
        return float(steps[0])
    # A later start costs the differences their last digits.
    return float(f"{steps.mean():.12g}")


def _by_trace(signal: np.ndarray, channels: int) -> Float[np.ndarray, "traces time channels"]:
    return np.reshape(signal, (channels, -1, signal.shape[-1])).transpose(1, 2, 0)


def _time_last(signal: Any) -> np.ndarray:
    """Put the channels first, and make any batch axes one axis of traces."""
    signal = np.asarray(signal)
    if signal.ndim == 2:
        return signal.T
    return signal.reshape(-1, *signal.shape[-2:]).transpose(2, 0, 1)


def _labels(source: Trajectory | Run) -> tuple[list[str], list[str]]:
    """Return distinct names, since in `to_pandas` a repeated one overwrites a column."""
    inputs = source.u.shape[-1]
    places = default_names("u", inputs) + default_names("y", source.y.shape[-1])
    names = source.input_names + source.output_names if isinstance(source, Trajectory) else places
    columns = names + _RESERVED_COLUMNS
    labels = [
        name if columns.count(name) == 1 else f"{name} ({place})"
        for name, place in zip(names, places, strict=True)
    ]
    return labels[:inputs], labels[inputs:]


def _is_ramped(x: Float[np.ndarray, "time n"], u: Float[np.ndarray, "time m"]) -> bool:
    """Whether each state depends on the input of its own instant, as it cannot behind a hold.

    A response does not record its system's timebase, so the states are the only evidence.
    """
    x = np.asarray(x, float)
    u = np.asarray(u, float)
    held = np.column_stack([np.ones(len(x) - 1), x[:-1], u[:-1]])
    ramped = np.column_stack([held, u[1:]])
    spare_rows = len(ramped) - ramped.shape[1]
    if spare_rows < 3 or not np.isfinite(x).all():
        return False
    return _misfit(held, x[1:]) > max(_EXACT_FIT, _CLEARLY_BETTER_FIT * _misfit(ramped, x[1:]))


def _misfit(regressors: np.ndarray, targets: np.ndarray) -> float:
    """Return the residual of least squares, relative to the size of each target."""
    regressors = _in_own_units(regressors)
    targets = _in_own_units(targets)
    coefficients, *_ = np.linalg.lstsq(regressors, targets, rcond=None)
    return float(np.sqrt(np.mean((targets - regressors @ coefficients) ** 2)))


def _in_own_units(columns: np.ndarray) -> np.ndarray:
    sizes = np.abs(columns).max(axis=0)
    return columns / np.where(sizes > 0, sizes, 1)
