"""The test that would tell what a log does not."""

from typing import NamedTuple

import numpy as np

from djmpc.commissioning.goals import Task
from djmpc.identification.responses import StepResponses

_WANTED_CLARITY = 40
_STEPS = 8
_HOLDS = 20, 400
"""The least and the most samples for which a step is held."""


class PlantTest(NamedTuple):
    """Steps of one input, up and down around its operating point."""

    input: int
    amplitude: float
    """In the input's units."""
    hold: int
    """The samples between steps."""
    samples: int


def clarity(responses: StepResponses, index: int) -> float:
    """Return how clearly the log shows an input's effect on any output, in uncertainties."""
    return max(row[index].clarity for row in responses.table)


def weakest_clarity(task: Task, responses: StepResponses, horizon: int) -> float:
    """Return the clarity, after a horizon, of the inputs' combination that has the least effect."""
    gains = responses.steps[:, :horizon][:, -1][:, task.tracked][..., task.steered]
    of_outputs, _, of_inputs = np.linalg.svd(gains[0], full_matrices=False)
    effects = of_outputs[:, -1] @ gains @ of_inputs[-1]
    return float(effects[0] / (effects.std() + 1e-6))


def advise(task: Task, responses: StepResponses, index: int, logged_samples: int) -> PlantTest:
    """Return a test of an input. Clarity grows with the amplitude and the root of the length."""
    spread = task.standard.spread[index]
    shortfall = np.clip(_WANTED_CLARITY / max(clarity(responses, index), 1e-3), 2, 10)
    lower, upper = np.array(task.input_limits)[:, index]
    room = (upper - lower) / 2
    amplitude = shortfall * spread
    # Limits that are only the logged range do not say how far the input may go.
    if 2 * spread < room < np.inf:
        amplitude = np.clip(amplitude, room / 5, room)
    hold = int(np.clip(responses.longest_settling_time(task.steered), *_HOLDS))
    lengthening = (shortfall * spread / amplitude) ** 2
    samples = max(_STEPS * hold, int(lengthening * logged_samples))
    return PlantTest(input=index, amplitude=float(amplitude), hold=hold, samples=samples)
