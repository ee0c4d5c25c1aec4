"""The sizes in which ADMM states its penalty and its tolerance, for each output of the plant.

The stiffness is what it costs to move an output's plan by one unit in the cheapest way. It comes
from the subsystems' own costs, so it follows the units of both the output and the cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import finite_part, nonzero
from djmpc.controllers.distributed.network import Memories, Network, Wiring
from djmpc.controllers.distributed.subsystem import OwnParts
from djmpc.data.scaling import Scaling
from djmpc.predictors.interface import Prediction, Predictor
from djmpc.problem.condensing import Condensed, condense
from djmpc.problem.units import signal_scaling
from djmpc.solvers.linalg import cholesky, diagonal, solve_cholesky

_HOPS = 2
"""How many subsystems away an input may be that moves an output more cheaply than its owner's."""
_ABOVE_TRACKING = 10
_FAINTEST = 1e-3
"""Without logs, no output counts as smaller than this share of the one that costs most."""


class Survey(NamedTuple):
    """What one subsystem knows of its own outputs, and of its copies of its neighbours'."""

    weight: Float[Array, " p"]
    """The stage cost's."""
    compliance: Float[Array, " p"]
    """The inverse of the stiffness, while the copies stand still."""
    transfer: Float[Array, "p c"]
    """The squared gain from each copy to each output, once the inputs have answered."""
    copy_stiffness: Float[Array, " c"]
    gain: Float[Array, "p inputs"]
    """The largest effect of one sample of each of the predictor's inputs."""
    delay: Float[Array, "p inputs"]
    """The first step at which each of them has an effect, or else the horizon."""
    scaling: Scaling


class Scales(NamedTuple):
    """The surveys joined."""

    stiffness: Float[Array, " outputs"]
    scaling: Scaling
    """The logs'. An output without a log has the spread zero."""
    gains: tuple[Array, ...] | None
    """Each group's, if any output is without a log."""
    delay: Float[Array, " outputs"]
    """No input of the plant reaches this many leading steps of the output's plan."""

    @staticmethod
    def of(
        wirings: Sequence[Wiring], surveys: Sequence[Survey], logged: Sequence[bool]
    ) -> "Scales":
        """Join the groups' surveys. `logged` says which groups have logs."""
        network = Network(tuple(wirings), problems=(), references=())
        scalings = [survey.scaling for survey in surveys]
        centre = network.plant_outputs([scaling.centre for scaling in scalings])
        spread = network.plant_outputs([scaling.spread for scaling in scalings])
        pairs = zip(scalings, logged, strict=True)
        in_logs = network.plant_outputs([scaling.spread * has_log for scaling, has_log in pairs])

        stiffness = _stiffness(network, surveys)
        usual_cost = nonzero(jnp.max(stiffness * spread**2))
        return Scales(
            stiffness=jnp.where(stiffness > 0, stiffness, usual_cost / spread**2),
            scaling=Scaling(centre, in_logs),
            gains=None if all(logged) else tuple(survey.gain for survey in surveys),
            delay=_delay(network, surveys),
        )

    def sizes(self, network: Network, memories: Memories) -> Float[Array, " outputs"]:
        """Return each output's spread in its log, or else the size of its terms in these plans."""
        spread = self.scaling.spread
        if self.gains is None:
            return spread
        terms = []
        for gain, memory in zip(self.gains, memories, strict=True):
            inputs = jnp.abs(memory.plan).max(axis=1, keepdims=True)
            outputs = jnp.abs(jnp.hstack([memory.window[1], memory.outputs])).max(axis=1)
            terms.append(jnp.maximum(outputs, (gain * inputs).max(axis=2)))
        size = jnp.where(spread > 0, spread, network.plant_outputs(terms))
        weight = jnp.sqrt(self.stiffness)
        underflow = jnp.finfo(size.dtype).tiny ** 0.5
        faintest = jnp.maximum(_FAINTEST * jnp.max(weight * size) / weight, underflow)
        return jnp.where(spread > 0, spread, jnp.maximum(size, faintest))


def survey(predictor: Predictor, prediction: Prediction, own: OwnParts, price: Array) -> Survey:
    """Examine a subsystem's own cost, without its constraints."""
    sizes = predictor.sizes
    m, p, _, horizon = sizes
    logs = predictor.logged()
    scaling = signal_scaling(prediction, sizes, own.for_rules(sizes), logs)
    problem = condense(prediction, sizes, [own], logs=logs, preview=True)
    n = problem.variables
    is_copy = np.pad(np.tile(np.arange(m) >= own.inputs, horizon), (0, n - horizon * m))
    copies = np.flatnonzero(is_copy)
    free = np.flatnonzero(~is_copy)

    hessian = _curvature(problem, scaling.spread[:m], own.inputs, price)
    outputs = problem.signals.y_future[..., :n].reshape(-1, n)
    on_copies = hessian[np.ix_(free, copies)]
    moved = _solve(hessian[np.ix_(free, free)], jnp.hstack([outputs[:, free].T, on_copies]))
    by_force, by_copies = jnp.split(moved, [horizon * p], axis=1)
    compliance = (outputs[:, free] @ by_force).reshape(horizon, p, horizon, p)
    transfer = outputs[:, copies] - outputs[:, free] @ by_copies
    left_over = jnp.diagonal(hessian)[copies] - jnp.sum(on_copies * by_copies, axis=0)

    response = prediction.gain[:, sizes.future_inputs].reshape(horizon, p, horizon, m)
    weight = diagonal(own.output_weight(p, hessian.dtype))
    return Survey(
        weight=weight,
        compliance=_largest_eigenvalues(jnp.einsum("sjtj->jst", compliance)),
        transfer=jnp.sum(transfer.reshape(horizon, p, horizon, -1) ** 2, axis=(0, 2)) / horizon,
        copy_stiffness=_copy_stiffness(left_over, weight, response[..., own.inputs :]),
        gain=jnp.abs(response).max(axis=(0, 2)),
        delay=_first_effects(response, prediction.spread),
        scaling=scaling.take(slice(m, None)),
    )


def _first_effects(response: Array, slack: Array) -> Float[Array, "p inputs"]:
    """Count the leading steps that each input leaves alone. One that has a slack does not count."""
    horizon, p, _, _ = response.shape
    moved = jnp.any(response != 0, axis=2) | jnp.any(slack != 0, axis=1).reshape(horizon, p, 1)
    return jnp.sum(jnp.cumsum(moved, axis=0) == 0, axis=0, dtype=response.dtype)


def _delay(network: Network, surveys: Sequence[Survey]) -> Float[Array, " outputs"]:
    """Return the least delay along any path from an input, through neighbours, to each output."""

    def one_more_hop(_: int, delay: Array) -> Array:
        earliest = []
        for wiring, survey in zip(network.wirings, surveys, strict=True):
            of_inputs = jnp.pad(delay[wiring.coupled], ((0, 0), (wiring.inputs.shape[1], 0)))
            earliest.append(jnp.min(survey.delay + of_inputs[:, None], axis=2))
        return network.plant_outputs(earliest)

    never = network.plant_outputs([jnp.full_like(survey.weight, jnp.inf) for survey in surveys])
    return lax.fori_loop(0, len(never), one_more_hop, never)


def _copy_stiffness(
    curvature: Float[Array, " copies"], weight: Float[Array, " p"], response: Array
) -> Float[Array, " c"]:
    """Return what moving a copy costs, but not far more than its effect on the outputs does.

    A regulariser may make it very dear to move one of several dependent copies, but no plan does.
    """
    horizon = len(response)
    stiffness = jnp.abs(curvature).reshape(horizon, -1).mean(axis=0)
    tracking = jnp.einsum("p,sptc->c", weight, response**2) / horizon
    return jnp.minimum(stiffness, jnp.where(tracking > 0, _ABOVE_TRACKING * tracking, jnp.inf))


def _curvature(
    problem: Condensed, spread: Float[Array, " m"], inputs: int, price: Array
) -> Float[Array, "n n"]:
    """Return half the Hessian. An economic cost's steepest slope counts as one, over a spread."""
    qp = problem.qp(problem.rows[:0], differentiated=0)
    if not problem.layout.priced:
        return qp.hessian / 2
    m, _, _, horizon = problem.layout.sizes
    slope = qp.linear[: horizon * m, 0].reshape(horizon, m)
    slope = slope + finite_part(price).astype(slope.dtype)
    steepest = jnp.abs(slope * spread[None])[:, :inputs].max()
    added = jnp.tile((steepest / spread**2).at[inputs:].set(0), horizon)
    return (qp.hessian + jnp.diag(jnp.pad(added, (0, problem.variables - len(added))))) / 2


def _solve(hessian: Float[Array, "n n"], forces: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Return hessian⁻¹ forces, for one that may be singular. A variable without a cost stays."""
    entries = diagonal(hessian)
    scale = jnp.where(entries > 0, nonzero(entries) ** -0.5, 0)[:, None]
    jitter = jnp.finfo(hessian.dtype).eps ** 0.5 * jnp.eye(len(hessian), dtype=hessian.dtype)
    L, _ = cholesky(scale * hessian * scale.T + jitter)
    return scale * solve_cholesky(L, scale * forces)


def _largest_eigenvalues(matrices: Float[Array, "p n n"]) -> Float[Array, " p"]:
    """Estimate them for semidefinite matrices, by Σλ² / Σλ."""
    trace = jnp.trace(matrices, axis1=1, axis2=2)
    return trace * jnp.sum((matrices / nonzero(trace)[:, None, None]) ** 2, axis=(1, 2))


def _stiffness(network: Network, surveys: Sequence[Survey]) -> Float[Array, " outputs"]:
    """Return what moving each output costs its owner, and those that hold copies of it."""
    groups = list(zip(network.wirings, surveys, strict=True))
    own = network.plant_outputs([survey.compliance for survey in surveys])
    compliance = own
    for _ in range(_HOPS):
        through_copies = [
            jnp.einsum("kpc,kc->kp", survey.transfer, compliance[wiring.coupled])
            for wiring, survey in groups
        ]
        compliance = own + network.plant_outputs(through_copies)
    weight = network.plant_outputs([survey.weight for survey in surveys])
    stiffness = jnp.maximum(weight, finite_part(1 / compliance))
    for wiring, survey in groups:
        stiffness = stiffness.at[wiring.coupled].add(survey.copy_stiffness)
    return finite_part(stiffness)
