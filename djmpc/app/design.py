"""`djmpc design`: save a tuned controller for a log, and say how it did."""

from argparse import Namespace
from collections.abc import Sequence

from djmpc.app.command import Result, output_path, say
from djmpc.app.design_report import design_report
from djmpc.app.logs import open_chosen_columns
from djmpc.commissioning.design import Design, design_controller
from djmpc.commissioning.goals import Channel
from djmpc.data.logs.reader import Log
from djmpc.deploy.storage import save


def run(options: Namespace) -> Result:
    """Write the report, and the controller too if the log suffices for one."""
    controller_path = output_path(options.controller, options.log, ".djmpc")
    page = output_path(options.report, options.log, ".html")
    if controller_path.resolve() == page.resolve():
        raise ValueError("--controller and --report name the same file. Give each its own.")

    log = open_chosen_columns(options)
    say("Identifying the plant, and tuning on surrogate models")
    design = _design(log, options)
    report = design_report(f"Controller design for {options.log.name}", log, design)
    written = [page]
    if design.controller is not None:
        save(design.controller, controller_path)
        written.insert(0, controller_path)
    report.write(page)
    return Result(report, written)


def _design(log: Log, options: Namespace) -> Design:
    steered = len(options.inputs)
    return design_controller(
        log.experiments,
        setpoint=options.setpoint,
        input_min=options.input_min,
        input_max=options.input_max,
        output_min=options.output_min,
        output_max=options.output_max,
        effort=options.effort,
        rate_limit=options.rate_limit,
        priority=options.priority,
        range_only=[_channel(column, options.outputs) for column in options.range_only],
        prefer={_channel(column, options.inputs): value for column, value in options.prefer},
        disturbances=range(steered, steered + len(options.disturbances)),
        horizon=options.horizon,
        lag=options.lag,
        seed=options.seed or 0,
    )


def _channel(column: str, chosen: Sequence[str]) -> Channel:
    """Return a column's place among the chosen ones if it is spelled as there, or else its name."""
    return chosen.index(column) if column in chosen else column
