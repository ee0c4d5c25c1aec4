"""Check that each subsystem's log shows all that it and its neighbours can do."""

from collections.abc import Sequence

from djmpc.arrays import is_concrete
from djmpc.controllers.distributed.groups import input_counts, output_counts
from djmpc.controllers.distributed.subsystem import Subsystem
from djmpc.data.excitation import are_exciting, excitation
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.coupled import FEWEST_INPUTS
from djmpc.predictors.from_data import DataPredictor, data_predictors


def check_logs(subsystems: Sequence[Subsystem]) -> None:
    """Raise if a concrete log has dependent inputs that its neighbours' dynamics do not explain."""
    inputs = input_counts(subsystems)
    outputs = output_counts(subsystems)
    for number, subsystem in enumerate(subsystems):
        for predictor in data_predictors(subsystem.predictor):
            if predictor.sizes.inputs < FEWEST_INPUTS or not is_concrete(predictor.data):
                continue
            if all(outputs[neighbour] == 1 for neighbour in subsystem.neighbours):
                _check_as_a_whole(number, predictor)
                continue
            kept = list(range(inputs[number]))
            _check_own_inputs(number, predictor, kept)
            first = len(kept)
            for neighbour in subsystem.neighbours:
                needed = _free_outputs(subsystems[neighbour], inputs[neighbour])
                found = _exciting(predictor, kept, range(first, first + outputs[neighbour]), needed)
                if len(found) < needed:
                    raise ValueError(
                        f"In the log of subsystem {number}, {len(found)} outputs of neighbour "
                        f"{neighbour} are persistently exciting beside the inputs before them, but "
                        f"that neighbour can move {needed}. Record with an input that is "
                        "independent between subsystems, or shorten the lag or the horizon."
                    )
                kept += found
                first += outputs[neighbour]


def _check_as_a_whole(number: int, predictor: DataPredictor) -> None:
    try:
        predictor.check_free_inputs()
    except ValueError as error:
        raise ValueError(f"Subsystem {number}: {error}") from None


def _check_own_inputs(number: int, predictor: DataPredictor, own: Sequence[int]) -> None:
    logs = [Trajectory(log.u[:, : len(own)], log.y) for log in predictor.logged()]
    report = excitation(logs, predictor.hankel_depth, affine=predictor.affine)
    if not report.ok:
        raise ValueError(f"Subsystem {number}: {report}")


def _free_outputs(subsystem: Subsystem, inputs: int) -> int:
    """Return how many of its outputs a subsystem's inputs move independently; one if unknown."""
    predictors = data_predictors(subsystem.predictor)
    if inputs == 1 or not predictors or not is_concrete(predictors[0].data):
        return 1
    predictor = predictors[0]
    outputs = [Trajectory(log.y, log.u) for log in predictor.logged()]
    return max(len(_exciting(predictor, [], range(predictor.sizes.outputs), inputs, outputs)), 1)


def _exciting(
    predictor: DataPredictor,
    kept: Sequence[int],
    candidates: Sequence[int],
    most: int,
    logs: Sequence[Trajectory] = (),
) -> list[int]:
    """Return up to `most` candidates that are exciting together with the inputs `kept`.

    They are channels of the predictor's logs, unless others are given.
    """
    logs = logs or predictor.logged()
    found = []
    for candidate in candidates:
        if len(found) == most:
            break
        channels = [*kept, *found, candidate]
        if are_exciting(logs, channels, predictor.hankel_depth, affine=predictor.affine):
            found.append(candidate)
    return found
