"""Join a prediction and the parts into one QP whose size does not depend on the data length."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import nonzero
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Prediction, Sizes
from djmpc.problem.constraints import InputBounds, RateBounds
from djmpc.problem.coordinates import Coordinates
from djmpc.problem.limits import Rows, present_limits, with_limits
from djmpc.problem.parts import (
    Constraint,
    Cost,
    Part,
    Product,
    Range,
    Signals,
    Terms,
    as_rows,
    terms_of,
)
from djmpc.problem.reference import Reference
from djmpc.problem.regulariser import one_norm, regulariser
from djmpc.problem.steering import Steering, steering
from djmpc.problem.units import Frame, require_resolution, signal_scaling
from djmpc.solvers.bounds import ordered
from djmpc.solvers.interface import Affine, OneNorm, ParametricQP
from djmpc.solvers.linalg import pinv, row_norms
from djmpc.solvers.reduction import Consistency
from djmpc.solvers.tolerances import tolerances
from djmpc.status import Status, first_failure, require


class Layout(NamedTuple):
    """θ = (1, past inputs, past outputs, input reference, output reference, price, extra).

    The references have one row, or with preview one for each step. The last two may be absent.
    """

    sizes: Sizes
    preview: bool
    priced: bool
    adjustable: Rows
    """Where the bounds are that may change from sample to sample."""
    on_inputs: Rows = ()
    """Those of them that are hard `InputBounds`."""
    on_rates: Rows = ()

    def targets(
        self, reference: Reference, dtype: DTypeLike, extra: Array | None = None
    ) -> Float[Array, " targets"]:
        """Return the part of θ that follows the window."""
        if reference.price is not None and not self.priced:
            raise ValueError("The cost has no use for Reference.price. Add an EconomicCost.")
        ahead = self.sizes.horizon if self.preview else 1
        pieces = list(reference.rows(self.sizes, ahead))
        if self.priced:
            pieces.append(reference.prices(self.sizes))
        if extra is not None:
            pieces.append(extra)
        return jnp.concatenate([piece.astype(dtype).ravel() for piece in pieces])

    def parameter(
        self, window: Sequence[Array], reference: Reference, extra: Array | None = None
    ) -> Float[Array, " t"]:
        """Return θ, in the type of the window."""
        return parameter(window, self.targets(reference, window[0].dtype, extra))


def parameter(window: Sequence[Array], targets: Float[Array, " targets"]) -> Float[Array, " t"]:
    """Return θ from its two parts."""
    pieces = [jnp.ones(1), *window, targets]
    return jnp.concatenate([piece.astype(targets.dtype).ravel() for piece in pieces])


class Condensed(NamedTuple):
    """The problem in s = (x, θ), with x = (future inputs, the prediction's z, the parts' own).

    In s each signal is less its operating point: `point` gives it.
    """

    gain: Float[Array, "future_outputs r"]
    """The prediction's, uncentred."""
    signals: Signals
    costs: tuple[Product, ...]
    one_norm: OneNorm | None
    rows: Float[Array, "rows s"]
    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]
    equalities: Float[Array, "equalities s"]
    violations: Float[Array, "slacks s"]
    window: Consistency
    """The prediction's conditions on the window, on θ."""
    frame: Frame
    steering: Steering | None
    """If given, x begins with its variables in place of the future inputs."""
    layout: Layout
    status: Status

    @property
    def variables(self) -> int:
        """The length of x."""
        return self.frame.variables

    @property
    def levels(self) -> Float[Array, " rows"]:
        """The rows' values at the operating point."""
        return self.rows[:, self.variables]

    @property
    def cost(self) -> Product:
        """All costs as one, but for the 1-norm."""
        return _joined(self.costs)

    def point(self, x: Float[Array, " n"], theta: Float[Array, " t"]) -> Float[Array, " s"]:
        """Return s for values in the user's terms, of which the first are the future inputs."""
        s = self.frame.deviations(x, theta)
        return s if self.steering is None else self.steering.point(s)

    def values(self) -> Float[Array, "n s"]:
        """Return those values as quantities."""
        values = self.frame.values(self.variables)
        if self.steering is None:
            return values
        inputs = as_rows(self.signals.u_future)
        return values.at[: len(inputs)].set(inputs)

    def cost_at(self, s: Float[Array, " s"]) -> Float[Array, ""]:
        """Return the value of the whole cost."""
        left, right = self.cost
        smooth = (left @ s) @ (right @ s)
        return smooth if self.one_norm is None else smooth + self.one_norm.of(s)

    def within(self, constraints: Sequence[Constraint], reference: Reference) -> "Condensed":
        """Return the problem with its constraints narrowed by the reference's bounds."""
        if not reference.bounded():
            return self
        new = present_limits(constraints, self.layout.sizes, reference, self.lower.dtype)
        (lower, upper), valid = with_limits((self.lower, self.upper), self.layout.adjustable, new)
        return self._replace(lower=lower, upper=upper, status=first_failure(self.status, valid))

    def qp(self, outputs: Float[Array, "k s"], differentiated: int) -> ParametricQP:
        """Return the QP that answers with `outputs`. The rows' levels move into their bounds."""
        n = self.variables
        # With the transpose folded into it, XLA's product is ten times slower on a CPU. Taken one
        # by one, the costs that do not depend on the data stay out of a derivative.
        products = [lax.optimization_barrier(left.T) @ right for left, right in self.costs]
        half = functools.reduce(jnp.add, products)
        gradient = (half + half.T)[:n]
        quantities = as_rows(self.signals.y_future, self.rows, self.equalities)

        def split(rows: Array) -> Affine:
            return Affine(rows[:, :n], rows[:, n:])

        return ParametricQP(
            hessian=gradient[:, :n],
            linear=gradient[:, n:],
            rows=split(self.rows.at[:, n].set(0)),
            lower=self.lower - self.levels,
            upper=self.upper - self.levels,
            equalities=split(self.equalities),
            outputs=split(outputs),
            differentiated=differentiated,
            units=self.frame.units(quantities, gradient),
            one_norm=self.one_norm,
        )


def condense(
    prediction: Prediction,
    sizes: Sizes,
    parts: Sequence[Part],
    *,
    logs: Sequence[Trajectory] = (),
    preview: bool = False,
    steer: bool = False,
) -> Condensed:
    """Write every part in terms of the decision variables and the parameter.

    The `logs` tell where the signals lie and how far they move. With `steer`, an unstable plant is
    condensed around a feedback.
    """
    priced = any(part.economic for part in parts)
    s = Coordinates.of(prediction, sizes, parts, preview=preview, priced=priced)
    scaling = signal_scaling(prediction, sizes, parts, logs)
    frame = Frame.of(scaling, s)

    centred = prediction.about(scaling.shift, sizes)
    predicted = _Predicted.of(centred, s)
    feedback = None
    stable_enough = Status.solved
    if steer:
        feedback, stable_enough = steering(centred.gain, predicted.y, sizes, scaling)
        predicted = _Predicted(feedback.inputs, *map(feedback.applied, predicted[1:]))
    signals = _signals(predicted, s, priced=priced).plus(scaling.shift)
    signals = signals._replace(extra=s.extra + jnp.outer(s.extra @ frame.shift, signals.one))
    for part in parts:
        signals = part.retarget(signals)
    each = _all_terms(centred, predicted.penalty, parts, signals, s)
    terms = Terms.joined(each)

    inequalities, bounds_status = _inequalities(terms.ranges, s)
    equalities = s.stack(terms.zeros)
    costs = tuple(Product(s.stack([left]), s.stack([right])) for left, right in terms.costs)
    absolute = one_norm(prediction, first=len(s.u_future))
    if priced and len(equalities) and absolute is None:
        usual = frame.sizes(s.stack([signals.y_future, inequalities.value, equalities]))
        costs = (_convex_off_equalities(_joined(costs), equalities, usual[: s.variables]),)
    resolved = first_failure(stable_enough, require_resolution(prediction, sizes, scaling))

    return Condensed(
        gain=prediction.uncentred(sizes).gain,
        signals=signals,
        costs=costs,
        one_norm=absolute,
        rows=inequalities.value,
        lower=inequalities.lower,
        upper=inequalities.upper,
        equalities=equalities,
        violations=s.stack(terms.violations),
        window=_on_parameter(centred.window, s),
        frame=frame,
        steering=feedback,
        layout=Layout(sizes, preview, priced, *_bounded_rows(parts, each)),
        status=first_failure(prediction.status, terms.status, bounds_status, resolved),
    )


class _Predicted(NamedTuple):
    """The future inputs, and what the prediction makes of them."""

    u: Float[Array, "future_inputs s"]
    y: Float[Array, "future_outputs s"]
    penalty: Float[Array, "rows s"]

    @classmethod
    def of(cls, prediction: Prediction, s: Coordinates) -> "_Predicted":
        y = s.place(prediction.gain, prediction.spread)
        return cls(s.u_future, y, s.place(prediction.penalty))


def _signals(predicted: _Predicted, s: Coordinates, *, priced: bool) -> Signals:
    """Return the window and the trajectory that follows it, with the reference as its target."""
    m, p, _, horizon = s.sizes

    def by_step(rows: Array, channels: int) -> Float[Array, "steps channels s"]:
        return rows.reshape(-1, channels, s.length)

    # Without preview, the reference's one row holds over the horizon.
    u_reference = jnp.broadcast_to(by_step(s.u_reference, m), (horizon, m, s.length))
    y_reference = jnp.broadcast_to(by_step(s.y_reference, p), (horizon, p, s.length))
    return Signals(
        sizes=s.sizes,
        one=s.one[0],
        u=by_step(jnp.vstack([s.u_past, predicted.u]), m),
        y=by_step(jnp.vstack([s.y_past, predicted.y]), p),
        u_target=u_reference,
        y_target=y_reference,
        u_reference=u_reference,
        y_reference=y_reference,
        price=by_step(s.price, m) if priced else None,
        extra=s.extra,
    )


def _all_terms(
    prediction: Prediction, penalty: Array, parts: Sequence[Part], signals: Signals, s: Coordinates
) -> list[Terms]:
    """Return what each part adds to the problem, and then what the predictor adds."""
    of_parts = [terms_of(part, signals, own) for part, own in zip(parts, s.own, strict=True)]
    costs = [part for part in parts if isinstance(part, Cost)]
    Q = sum(cost.output_weight(s.sizes.outputs, s.one.dtype) for cost in costs)
    assert prediction.centre is not None
    deviations = signals.plus(-prediction.centre)
    of_predictor = regulariser(prediction, penalty, s.z, deviations, jnp.asarray(Q))
    return [*of_parts, of_predictor]


def _bounded_rows(parts: Sequence[Part], each: Sequence[Terms]) -> list[Rows]:
    """Return where the adjustable bounds begin: all, those on the inputs, those on their rates."""
    found = []
    end = 0
    for part, terms in zip(parts, each, strict=False):
        end += sum(limits.lower.size for limits in terms.ranges)
        if isinstance(part, Constraint) and part.bounds is not None:
            found.append((part, end - terms.ranges[-1].lower.size))
    kinds = Constraint, InputBounds, RateBounds
    return [tuple(first for part, first in found if isinstance(part, kind)) for kind in kinds]


def _inequalities(ranges: Sequence[Range], s: Coordinates) -> tuple[Range, Status]:
    """Return all ranges as one, and their status. A row with invalid bounds is left free."""
    lower = _as_vector([limits.lower for limits in ranges], s.one.dtype)
    upper = _as_vector([limits.upper for limits in ranges], s.one.dtype)
    valid = ordered(lower, upper)
    inequalities = Range(
        value=s.stack([limits.value for limits in ranges]),
        lower=jnp.where(valid, lower, -jnp.inf),
        upper=jnp.where(valid, upper, jnp.inf),
    )
    return inequalities, require(valid.all(), Status.invalid_bounds)


def _as_vector(bounds: Sequence[Array], dtype: DTypeLike) -> Float[Array, " rows"]:
    """Return any number of bounds, even none, end to end."""
    flat = [bound.astype(dtype).ravel() for bound in bounds]
    return jnp.concatenate([jnp.zeros(0, dtype), *flat])


def _on_parameter(window: Consistency, s: Coordinates) -> Consistency:
    """Rewrite the conditions on the window from the regressor to θ."""
    residual = s.place(window.residual)[:, s.variables :]
    size = s.place(window.size[None])[0, s.variables :]
    return Consistency(residual, size)


def _joined(costs: Sequence[Product]) -> Product:
    left = jnp.vstack([cost.left for cost in costs])
    right = jnp.vstack([cost.right for cost in costs])
    return Product(left, right)


def _convex_off_equalities(cost: Product, equalities: Array, usual: Float[Array, " n"]) -> Product:
    """Return a cost that is the same where the equalities hold, and convex if it is so there.

    It is the cost at the nearest x that meets them, plus the squared distance to that x. Distances
    count each variable in its `usual` size.
    """
    n = len(usual)
    normalised = equalities / nonzero(row_norms(equalities[:, :n] * usual[None]))[:, None]
    tolerance = tolerances(normalised.dtype).dependence
    away = pinv(normalised[:, :n] * usual[None], tolerance) @ normalised
    correction = usual[:, None] * away
    left = cost.left - cost.left[:, :n] @ correction
    right = cost.right - cost.right[:, :n] @ correction
    diagonal = jnp.sum(left[:, :n] * right[:, :n], axis=0) * usual**2
    curvature = lax.stop_gradient(jnp.abs(diagonal).mean())
    return Product(jnp.vstack([left, away]), jnp.vstack([right, curvature * away]))
