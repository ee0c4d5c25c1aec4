"""Whether the guarantees of the literature apply to a controller, before any simulation."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from djmpc.analysis.closed_loop import ClosedLoop, unchecked_loop
from djmpc.analysis.conditioning import Conditioning
from djmpc.analysis.law import is_linear
from djmpc.analysis.minimal import faintest
from djmpc.analysis.modes import circle_width
from djmpc.arrays import Values, require_concrete
from djmpc.controllers.mpc import MPC, require_tracking
from djmpc.data.excitation import Excitation, excitation
from djmpc.data.trajectory import Trajectory
from djmpc.identification.one_step import OneStep
from djmpc.identification.order import Order, estimate_order
from djmpc.identification.standard import Standard
from djmpc.identification.state_space import StateSpaceFit
from djmpc.plants.interface import Plant
from djmpc.plants.linear import LinearPlant
from djmpc.predictors.arx import ARX
from djmpc.predictors.derived import Derived, Wrapper
from djmpc.predictors.interface import Predictor, Sizes, checked_prediction
from djmpc.predictors.regression import AGAINST_INTERPOLATION, LeastSquaresPredictor
from djmpc.predictors.rescaled import Rescaled
from djmpc.problem.parts import given_inputs
from djmpc.problem.reference import Reference
from djmpc.problem.terminal import ArtificialEquilibrium, TerminalEquality
from djmpc.problem.units import signal_scaling
from djmpc.status import Status

_REPORT_WIDTH = 100
_MIN_DIGITS = 3
"""A solve must keep more decimal digits than this."""
_NOISY_TOLERANCE = 0.05
"""How far, relative to its standard size or the spread, noisy data may put a setpoint's output."""


class Check(NamedTuple):
    """One finding."""

    name: str
    passed: bool
    text: str


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. Print it for the report."""

    checks: tuple[Check, ...]
    assumptions: tuple[str, ...]
    spectral_radius: float
    """Of the closed loop while no bound is active, per sample."""
    condition_number: float
    excitation: Excitation | None
    order: int | None
    lag: int | None
    loop: ClosedLoop | None = None
    """The loop on which stability was judged, unless the controller has no linear law."""

    @property
    def stable(self) -> bool:
        """Whether the closed loop is stable while no bound is active."""
        return self.loop is not None and bool(self.loop.stable)

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    def __str__(self) -> str:
        failed = [check.name for check in self.checks if not check.passed]
        verdict = f"Needs attention: {', '.join(failed)}." if failed else "Every check passed."
        lines = [verdict, "", "Checked"]
        for check in self.checks:
            mark = "ok" if check.passed else "FAIL"
            lines.append(_labelled(f"  {mark:4} {check.name:13}", check.text))
        lines += ["", "Assumed, not checked"]
        lines += [_labelled("  - ", assumption) for assumption in self.assumptions]
        return "\n".join(lines)


def _labelled(label: str, text: str) -> str:
    indent = " " * len(label)
    return textwrap.fill(text, _REPORT_WIDTH, initial_indent=label, subsequent_indent=indent)


def diagnose(
    controller: MPC,
    reference: Reference | None = None,
    *,
    plant: Plant | None = None,
    x0: Values | None = None,
) -> Diagnosis:
    """Check the data, the setpoint, the horizon, the conditioning and the stability of a loop.

    Parameters
    ----------
    reference
        A setpoint, to check that it is an equilibrium.
    plant, x0
        The plant on which to judge stability, linearised at the state `x0` and the reference's
        input. Without one it is judged on a state-space model of the data, or on the model itself
        if the predictor is built on an `ARX` or a `StateSpace`.
    """
    require_concrete((controller, reference, plant), "diagnose")
    require_tracking(controller, "diagnose")
    predictor = controller.predictor
    standard = _standard(controller)
    model = _innermost(predictor)

    checks = []
    order = None
    richness = None
    if data := predictor.logged():
        order = estimate_order(data, max(model.sizes.lag + 2, 10))
        needed = predictor.excitation_needed + (order.order if order else 0)
        richness = excitation(data, needed, affine=predictor.has_offset)
        checks.append(Check("excitation", richness.ok, str(richness)))
    if isinstance(model, LeastSquaresPredictor) and (interpolation := model.interpolation()):
        checks.append(Check("fit", False, f"{interpolation}. {AGAINST_INTERPOLATION}"))
    if order:
        checks.append(_check_lag(order, model.sizes, standard))

    if plant is None:
        system = _stand_in(controller)
    else:
        system = _linearised(plant, x0, reference, controller.sizes)
    loop = unchecked_loop(controller, system.plant) if is_linear(controller) else None

    if isinstance(controller.terminal, ArtificialEquilibrium):
        text = "It need not be an equilibrium: the plan chooses one."
        checks.append(Check("setpoint", True, text))
    elif reference is not None and predictor.rests_anywhere:
        text = "With integral action the predictor rests at any setpoint, under any input."
        checks.append(Check("setpoint", True, text))
    elif reference is not None:
        checks.append(_check_setpoint(controller, reference, standard, loop))

    if loop and isinstance(controller.terminal, TerminalEquality | ArtificialEquilibrium):
        checks.append(_check_horizon(controller, loop))

    conditioning = Conditioning.of(controller)
    checks.append(_check_conditioning(conditioning, loop))
    checks.append(_check_stability(loop, system.description))

    return Diagnosis(
        checks=tuple(checks),
        assumptions=_assumptions(controller, order, reference, plant),
        spectral_radius=_radius(loop),
        condition_number=conditioning.number,
        excitation=richness,
        order=order.order if order else None,
        lag=order.lag if order else None,
        loop=loop,
    )


def _innermost(predictor: Predictor) -> Predictor:
    """Return the predictor that models the plant. Those around it may have a longer window."""
    return _innermost(predictor.inner) if isinstance(predictor, Derived) else predictor


def _uncorrected(predictor: Predictor) -> Predictor:
    """Strip off every wrapper that leaves the plant's model as it is."""
    if isinstance(predictor, Rescaled):
        return Rescaled(_uncorrected(predictor.predictor), predictor.centre, predictor.scale)
    return _uncorrected(predictor.predictor) if isinstance(predictor, Wrapper) else predictor


def _standard(controller: MPC) -> Standard:
    """Return the standard signals. They are centred if the predictor takes any operating point."""
    predictor = controller.predictor
    prediction = checked_prediction(predictor)
    sizes = controller.sizes
    scaling = signal_scaling(prediction, sizes, controller.constraints, predictor.logged())
    centred = predictor.has_offset or predictor.averaging is not None
    return Standard.of(scaling, sizes.inputs, centred=centred)


def _check(name: str, passed: bool, *, finding: str, remedy: str) -> Check:
    return Check(name, passed, finding if passed else f"{finding} {remedy}")


def _check_lag(order: Order, sizes: Sizes, standard: Standard) -> Check:
    estimates = f"order {order.order} and lag {order.lag}"
    if order.exact:
        enough = sizes.lag >= order.lag
        finding = f"Noise-free data show {estimates}; the window is {sizes.lag} samples."
        if standard.single:
            finding += " Rounding may hide faint noise, which float64 would show."
    else:
        enough = sizes.lag * sizes.outputs >= order.order
        finding = f"Noisy data suggest {estimates}; the window is {sizes.lag} samples."
    return _check("lag", enough, finding=finding, remedy="Raise lag.")


def _check_setpoint(
    controller: MPC, reference: Reference, standard: Standard, loop: ClosedLoop | None
) -> Check:
    """Compare the setpoint's output with the one at which the predictor rests under its input."""
    u_rows, y_rows = reference.rows(controller.sizes, 1)
    u = np.asarray(u_rows, float)[0]
    y = np.asarray(y_rows, float)[0]
    gain = np.asarray(checked_prediction(controller.predictor).gain, float)
    if loop and loop._loop.law.status == Status.solved:
        ignored = ~np.any(np.asarray(loop._loop.law.of_targets)[..., 1 : 1 + len(u)], axis=(0, 1))
        u = _best_input(gain, controller.sizes, u, y, standard, ignored)
    change, drift = _distance_from_rest(gain, controller.sizes, u, y, standard)
    tolerance = _setpoint_tolerance(controller.predictor.logged(), y, standard)
    near = bool(np.all(np.abs(change) + drift <= tolerance))
    u_spread, y_spread = np.split(standard.spread, [len(u)])
    finding = (
        f"Under u = {_shown(u, u_spread)} the predictor rests at "
        f"y = {_shown(y + change * y_spread, y_spread)}; the setpoint is {_shown(y, y_spread)}."
    )
    remedy = "Correct it, or use ArtificialEquilibrium."
    if standard.single:
        remedy += " If they are close, check in float64."
    return _check("setpoint", near, finding=finding, remedy=remedy)


def _shown(values: np.ndarray, spread: np.ndarray) -> str:
    """Write values to about four digits of their spread."""
    decimals = 4 - np.round(np.log10(spread)).astype(int)
    rounded = [round(value, digits) + 0.0 for value, digits in zip(values, decimals, strict=True)]
    return "[" + " ".join(f"{value:.12g}" for value in rounded) + "]"


def _best_input(
    gain: np.ndarray,
    sizes: Sizes,
    u: np.ndarray,
    y: np.ndarray,
    standard: Standard,
    free: np.ndarray,
) -> np.ndarray:
    """Choose the inputs whose reference the controller ignores, to bring y nearest to rest."""
    m, p, lag, horizon = sizes
    predicted = gain @ np.r_[1, np.tile(u, lag + horizon), np.tile(y, lag)]
    spreads = np.tile(standard.y_spread, horizon)
    of_u = gain[:, 1 : -lag * p].reshape(len(gain), -1, m).sum(axis=1) / spreads[:, None]
    sizes_of_free = free * standard.spread[:m]
    miss = (np.tile(y, horizon) - predicted) / spreads
    # Without a cut-off, the rounding of a predictor that rests anywhere would steer.
    shares = np.linalg.lstsq(
        np.vstack([of_u * sizes_of_free, 1e-6 * np.eye(m)]), np.pad(miss, (0, m))
    )[0]
    return u + sizes_of_free * shares


def _distance_from_rest(
    gain: np.ndarray, sizes: Sizes, u: np.ndarray, y: np.ndarray, standard: Standard
) -> tuple[np.ndarray, np.ndarray]:
    """Return the change of y that brings the prediction nearest to rest, and the drift left.

    Both are in spreads.
    """
    _, p, lag, horizon = sizes
    of_inputs = gain[:, : -lag * p]
    of_past_y = gain[:, -lag * p :]
    drive = of_inputs @ np.r_[1, np.tile(u, lag + horizon)]
    # At rest, balance @ y = drive.
    balance = np.tile(np.eye(p), (horizon, 1)) - of_past_y @ np.tile(np.eye(p), (lag, 1))
    spreads = np.tile(standard.y_spread, horizon)
    miss = (drive - balance @ y) / spreads
    balance = balance * standard.y_spread / spreads[:, None]
    change = np.linalg.lstsq(balance, miss, rcond=1e-9)[0]
    drift = np.abs(miss - balance @ change).reshape(horizon, p).max(axis=0)
    return change, drift


def _setpoint_tolerance(
    data: Sequence[Trajectory], y: np.ndarray, standard: Standard
) -> np.ndarray:
    """Return how far each output may be from rest, in spreads."""
    eps = np.finfo(np.float32 if standard.single else np.float64).eps
    relative = 1e-5 + 10 * np.sqrt(eps)
    size = np.abs(standard.outputs.standardised(y))
    if data:
        size = np.maximum(size, 1)
        order = estimate_order(data)
        if order and not order.exact:
            relative = _NOISY_TOLERANCE
    return relative * size + 1e-12


def _check_horizon(controller: MPC, loop: ClosedLoop) -> Check:
    """A plan must be able to take the plant to rest before its last steps."""
    m, _, lag, horizon = controller.sizes
    given = given_inputs(controller.constraints)
    A, B, _, _ = map(np.asarray, loop._loop.plant)
    steering = _steps_to_any_state(A, B[:, ~np.isin(np.arange(m), given)])
    resting = lag + isinstance(controller.terminal, ArtificialEquilibrium)
    finding = (
        f"The plant needs {steering} steps to reach any state, and a plan rests for {resting}, "
        f"which makes {steering + resting}; the horizon is {horizon}."
    )
    return _check("horizon", horizon >= steering + resting, finding=finding, remedy="Lengthen it.")


def _steps_to_any_state(A: np.ndarray, B: np.ndarray) -> int:
    """Return the controllability index."""
    reached = np.zeros((len(A), 0))
    newest = B / max(np.abs(B).max(initial=0), 1e-30)
    for steps in range(len(A)):
        for _ in range(2):  # The second pass restores the digits that the first one cancels.
            newest = newest - reached @ (reached.T @ newest)
        directions, sizes, _ = np.linalg.svd(newest, full_matrices=False)
        directions = directions[:, sizes > 100 * faintest(A.dtype)]
        if not directions.size:
            return steps
        reached = np.hstack([reached, directions])
        newest = A @ directions
    return len(A)


def _check_conditioning(conditioning: Conditioning, loop: ClosedLoop | None) -> Check:
    if loop and loop.status == Status.low_precision:
        return Check("conditioning", False, Status[Status.low_precision])
    enough = conditioning.digits > _MIN_DIGITS
    finding = (
        f"The condensed cost has condition number {conditioning.number:.2g}, "
        f"which leaves {max(conditioning.digits, 0):.0f} digits."
    )
    return _check("conditioning", enough, finding=finding, remedy="Use float64, or raise R.")


class _System(NamedTuple):
    """The linear plant on which stability is judged."""

    plant: LinearPlant
    description: str


def _linearised(
    plant: Plant, x0: Values | None, reference: Reference | None, sizes: Sizes
) -> _System:
    if (plant.inputs, plant.outputs) != (sizes.inputs, sizes.outputs):
        raise ValueError("The plant's numbers of inputs and outputs are not the controller's.")
    x = plant.initial_state(x0)
    u_rows, _ = (reference or Reference()).rows(sizes, 1)
    jacobians = jax.jacfwd(plant.step, (0, 1))(x, u_rows[0])
    return _System(LinearPlant(*jax.tree.leaves(jacobians)), "the given plant")


def _stand_in(controller: MPC) -> _System:
    """Return a model of the data, or the predictor's if that was given as a model."""
    predictor = controller.predictor
    model = _innermost(predictor)
    data = predictor.logged()
    # Least squares at the long lag of an ARX is slow, and loses its dead time in the noise.
    if data and not isinstance(model, ARX):
        # The predictor's own first step shares its errors, and would hide what they cause.
        fit = StateSpaceFit.of(data, least_lag=model.lag)
        return _System(fit.plant, f"a model of the data with {fit.order} states")
    one_step = OneStep.of(_uncorrected(predictor))
    return _System(LinearPlant(*one_step.matrices()), "the predictor's own model")


def _radius(loop: ClosedLoop | None) -> float:
    """Return the radius of the law, even on a plant whose windows the controller would refuse."""
    if loop is None or loop._loop.law.status != Status.solved:
        return np.inf
    return float(loop._loop.modes.radius)


def _check_stability(loop: ClosedLoop | None, system: str) -> Check:
    if loop is None:
        return Check("stability", False, "With 1-norms there is no linear loop. Use simulate.")
    if not loop.ok:
        text = f"The controller cannot solve on {system}. {Status[loop.status]}"
        return Check("stability", False, text)
    radius = _radius(loop)
    stable = bool(loop.stable)
    marginal = not stable and radius < 1 + circle_width(loop.spectral_radius.dtype)
    verdict = "is stable" if stable else "does not settle" if marginal else "is unstable"
    finding = f"With no bound active the loop on {system} {verdict}: spectral radius {radius:.4f}."
    remedy = "Add a terminal ingredient, lengthen the horizon, or retune."
    if marginal:
        remedy = "Make the horizon longer than any dead time, or with redundant inputs give R > 0."
    return _check("stability", stable, finding=finding, remedy=remedy)


def _assumptions(
    controller: MPC, order: Order | None, reference: Reference | None, plant: Plant | None
) -> tuple[str, ...]:
    """Return what the guarantees need and no check has shown."""
    assumed = ["The plant is linear, time-invariant, controllable and observable."]
    noise_free = order is not None and order.exact
    if controller.predictor.logged() and not noise_free:
        lag = _innermost(controller.predictor).lag
        assumed += [
            f"The plant's lag is at most {lag}; noise can hide modes.",
            "The noise is bounded and small enough; the theory gives no usable threshold.",
        ]
    if reference is None and not isinstance(controller.terminal, ArtificialEquilibrium):
        assumed.append("The setpoint is an equilibrium. Pass a reference to check it.")
    if plant is None:
        assumed.append("That model is close to the plant. Pass a plant to check the loop on it.")
    if controller.constraints:
        assumed.append(
            "The first problem is feasible. Active bounds are outside the stability check."
        )
    if controller.terminal is None:
        assumed.append(
            "With no terminal ingredient, the horizon is long enough for active bounds too."
        )
    return tuple(assumed)
