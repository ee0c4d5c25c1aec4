"""A log as `inspect` and `design` use it: opened by their options, and timed for their plots."""

from argparse import Namespace

import numpy as np

from djmpc.data.logs.reader import Log, open_log

_HOUR = 3600
_SLOW_SAMPLE_TIME = 600
"""From this many seconds a sample, a plot counts in hours."""


def open_chosen_columns(options: Namespace) -> Log:
    """Read the columns that the options name. The disturbances become the last inputs."""
    if not options.inputs or not options.outputs:
        raise ValueError("Give both --inputs and --outputs. `djmpc inspect LOG` lists the columns.")
    return open_log(
        options.log,
        options.inputs + options.disturbances,
        options.outputs,
        time=options.time,
        resample=options.resample,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
    )


def time_axis(log: Log, samples: int) -> tuple[np.ndarray, str]:
    """Return times for a plot, and their label."""
    dt = log.experiments[0].dt
    indices = np.arange(samples)
    if dt is None:
        return indices, "time [samples]"
    if log.time_unit == "s" and dt >= _SLOW_SAMPLE_TIME:
        return dt / _HOUR * indices, "time [h]"
    unit = log.time_unit or "as in the log"
    return dt * indices, f"time [{unit}]"


def duration(log: Log, samples: float) -> str:
    """Write a number of samples in the log's unit of time, if it has one."""
    dt = log.experiments[0].dt
    if dt is None:
        return f"{samples:.4g} {'sample' if samples == 1 else 'samples'}"
    digits = np.format_float_positional(samples * dt, precision=4, fractional=False, trim="-")
    return f"{digits} {log.time_unit}".rstrip()
