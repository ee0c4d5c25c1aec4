"""Run the finished controller on the surrogates, with its bounds, and judge what happened."""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.commissioning.draft import Draft
from djmpc.controllers.mpc import MPC
from djmpc.data.trajectory import Trajectory
from djmpc.identification.responses import StepResponses
from djmpc.plants.interface import NonlinearPlant
from djmpc.problem.reference import Reference
from djmpc.studies.run import Run
from djmpc.studies.simulation import simulate

LOAD = 0.25
"""The step that is added to every steered input, in its spreads."""
_RUNS = 8
_LARGE_PROBLEM = 300_000
"""In entries of the window times entries of the plan. A larger one gets half the runs."""
_HORIZONS_PER_PHASE = 4
_LONGEST_PHASE = 1000
_SETTLED = 0.1
"""The median final error that passes, in an output's spreads."""


@dataclass(frozen=True)
class Trial:
    """Runs without noise: a step to the setpoint, and halfway a step of the load."""

    u: Float[np.ndarray, "runs samples m"]
    y: Float[np.ndarray, "runs samples p"]
    final_errors: np.ndarray
    """Each output's distance from its setpoint, or its range, before the load: the median."""
    unsettled_outputs: list[int]
    """The outputs whose final error is too large, or not a number."""
    saturated_inputs: list[int]
    """The inputs that are then at a limit in most runs."""
    failed_solves: int


class _Surrogate(eqx.Module):
    """An ARX model with a load. Its state is the time, and then its standard window."""

    coefficients: Array
    centre: Array
    spread: Array
    load: Array
    load_time: Array

    def __call__(self, x: Array, u: Array) -> tuple[Array, Array]:
        m = len(u)
        time = x[0]
        past = x[1:].reshape(-1, len(self.centre))
        applied = (u - self.centre[:m]) / self.spread[:m] + self.load * (time >= self.load_time)
        window = jnp.vstack([jnp.pad(applied, (0, len(self.centre) - m)), past])
        y = jnp.einsum("kic,kc->i", self.coefficients, window)
        x_next = jnp.append(time + 1, window.at[0, m:].set(y)[:-1])
        return x_next, self.centre[m:] + self.spread[m:] * y


def try_controller(
    controller: MPC, draft: Draft, surrogates: np.ndarray, responses: StepResponses
) -> Trial:
    """Take each surrogate from rest to a start, and run the trial from there."""
    task = draft.task
    standard = task.standard
    m = standard.inputs
    dtype = draft.model.data[0].y.dtype
    settling_time = min(responses.longest_settling_time(task.steered), _LONGEST_PHASE)
    phase = max(_HORIZONS_PER_PHASE * draft.horizon, settling_time)
    lead = phase // 2
    targets = np.repeat([_start(draft), task.setpoint], [lead, 1], axis=0)
    centre = draft.model.rest
    reference = Reference(centre[:m], targets, preview=False)
    rest = Trajectory(*np.split(centre[None].astype(dtype), [m], axis=1))
    load = LOAD * np.isin(np.arange(m), task.steered)

    def run(coefficients: Array) -> Run:
        values = coefficients, centre, standard.spread, load, lead + phase
        step = _Surrogate(*(jnp.asarray(value, dtype) for value in values))
        plant = NonlinearPlant(step, states=1 + draft.model.lag * len(standard.spread), inputs=m)
        return simulate(plant, controller, reference, steps=lead + 2 * phase, past=rest)

    size = controller.sizes.lag * len(standard.spread) * draft.horizon * m
    count = _RUNS if size < _LARGE_PROBLEM else _RUNS // 2
    runs = jax.vmap(run)(jnp.asarray(surrogates[:count], dtype))
    u = np.asarray(runs.u, float)[:, lead:]
    y = np.asarray(runs.y, float)[:, lead:]

    before_load = slice(phase - phase // 10 - 1, phase)
    final_errors = np.median(_misses(draft, y[:, before_load]).mean(axis=1), axis=0)
    settled = final_errors < _SETTLED * standard.y_spread
    to_limits = np.abs(u[:, phase - 1, None] - np.array(task.input_limits)).min(axis=1)
    saturated = np.median(to_limits, axis=0) < 1e-3 * standard.spread[:m]
    return Trial(
        u=u,
        y=y,
        final_errors=final_errors,
        unsettled_outputs=np.flatnonzero(~settled).tolist(),
        saturated_inputs=np.flatnonzero(saturated).tolist(),
        failed_solves=int(np.sum(~runs.ok)),
    )


def _start(draft: Draft) -> np.ndarray:
    """Return the outputs' means, or a typical logged sample if the setpoint is too near those."""
    standard = draft.task.standard.outputs
    target = standard.standardised(draft.task.setpoint)
    if np.abs(target).max() > 0.3:
        return standard.centre
    logged = np.vstack([log.y for log in draft.model.data])
    distances = np.linalg.norm(standard.standardised(logged) - target, axis=1)
    return logged[np.argsort(distances)[len(logged) // 2]]


def _misses(draft: Draft, y: np.ndarray) -> np.ndarray:
    """Return the outputs' distances from their setpoints, or else from their ranges."""
    task = draft.task
    wanted = np.clip(y, *task.output_limits)
    wanted[..., task.tracked] = task.setpoint[task.tracked]
    return np.abs(y - wanted)
