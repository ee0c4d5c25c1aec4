"""Closed loops on surrogates of the plant, on which a controller is tuned and then tried."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from djmpc.controllers.mpc import MPC
from djmpc.data.trajectory import Trajectory
from djmpc.identification.arx import long_lag
from djmpc.identification.assessment import Candidate
from djmpc.identification.surrogates import Surrogates
from djmpc.problem.reference import Reference
from djmpc.studies.run import Run
from djmpc.studies.simulation import simulate

_HORIZONS_PER_RUN = 8


@dataclass(frozen=True)
class Bench:
    """Surrogates of the plant, with the setpoint that a run is to reach."""

    surrogates: Surrogates
    setpoint: np.ndarray
    horizon: int

    def run(self, controller: MPC, key: PRNGKeyArray) -> Run:
        """Close the loop on one of the models, from a window of the log, with its disturbances."""
        steps = _HORIZONS_PER_RUN * self.horizon
        scenario = self.surrogates.draw(controller.sizes.lag, steps, key)
        return simulate(
            scenario.plant,
            controller,
            Reference(scenario.logged_inputs, jnp.asarray(self.setpoint), preview=False),
            steps=steps,
            x0=scenario.x0,
            past=scenario.past,
            noise=scenario.noise,
            key=scenario.noise_key,
        )


def make_bench(
    data: Sequence[Trajectory], best: Candidate, setpoint: np.ndarray, seed: int
) -> Bench:
    """Fit surrogates to the data, with up to twice the lag of the best predictor."""
    lag = min(long_lag(data, best.lag), 2 * best.lag)
    surrogates = Surrogates(data, lag, np.random.default_rng(seed))
    return Bench(surrogates, setpoint, horizon=len(best.fit))
