"""How costs, constraints and terminal ingredients describe themselves.

Every quantity is linear in s = (x, θ): the decision variables and the parameters of a sample, less
the operating point. It is written as an array whose last axis holds its coefficients, so that
slicing, adding and multiplying by a matrix on the left work as they do on values.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from djmpc.arrays import as_floats
from djmpc.predictors.interface import Sizes
from djmpc.status import Status, first_failure

if TYPE_CHECKING:
    from djmpc.problem.constraints import Bounds

NO_CHANNEL = -1
"""In place of a channel's index, for a number that is no signal."""


class Signals(NamedTuple):
    """The predicted trajectory, window first, and what the stage cost compares it with.

    Each is a quantity: an array whose last axis holds coefficients, and is not to be touched. Index
    its other axes, add quantities, and multiply them by numbers. A constant c is `c * one`.
    """

    sizes: Sizes
    one: Float[Array, " s"]
    """The number one, as a quantity."""
    u: Float[Array, "lag_plus_horizon m s"]
    y: Float[Array, "lag_plus_horizon p s"]
    u_target: Float[Array, "horizon m s"]
    """What a cost should draw the inputs to: the reference, or an artificial equilibrium."""
    y_target: Float[Array, "horizon p s"]
    u_reference: Float[Array, "horizon m s"]
    """The user's reference. The targets are the same unless a part has changed them."""
    y_reference: Float[Array, "horizon p s"]
    price: Float[Array, "horizon m s"] | None = None
    """There only if the cost is economic."""
    extra: Float[Array, "parameters s"] | None = None
    """What the controller itself supplies at each solve, for parts that ask for `parameters`."""
    given: tuple[int, ...] = ()
    """The inputs that are measured disturbances."""

    @property
    def u_future(self) -> Float[Array, "horizon m s"]:
        """The inputs after the window."""
        return self.u[self.sizes.lag :]

    @property
    def y_future(self) -> Float[Array, "horizon p s"]:
        """The outputs after the window."""
        return self.y[self.sizes.lag :]

    @property
    def moves(self) -> Float[Array, "horizon m s"]:
        """Each future input less the one before it."""
        return self.u_future - self.u[self.sizes.lag - 1 : -1]

    def plus(self, levels: Float[Array, " channels"]) -> "Signals":
        """Return the signals and the targets with a constant added to each channel."""
        u_level, y_level = jnp.split(jnp.outer(levels, self.one)[None], [self.sizes.inputs], axis=1)
        return self._replace(
            u=self.u + u_level,
            y=self.y + y_level,
            u_target=self.u_target + u_level,
            y_target=self.y_target + y_level,
            u_reference=self.u_reference + u_level,
            y_reference=self.y_reference + y_level,
        )

    def state(self, step: int) -> Float[Array, "state s"]:
        """The extended state after `step` samples: `lag` inputs, then `lag` outputs."""
        window = slice(step, step + self.sizes.lag)
        return as_rows(self.u[window], self.y[window])


class Product(NamedTuple):
    """The cost Σ left · right, of two quantities with one shape.

    `Product(e, weight * e)` is a weighted square, and `Product(e, signals.one)` a linear cost.
    """

    left: Float[Array, "... s"]
    right: Float[Array, "... s"]


class Range(NamedTuple):
    """The constraints lower ≤ value ≤ upper: a quantity, and two numbers for each of its rows."""

    value: Float[Array, "*shape s"]
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]

    @staticmethod
    def of(value: Array, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> "Range":
        """Return the range with its bounds broadcast to the rows of `value`."""
        rows = value.shape[:-1]
        return Range(value, jnp.broadcast_to(lower, rows), jnp.broadcast_to(upper, rows))


class Terms(NamedTuple):
    """What one part adds to the problem. They must be finite even if `status` is a failure.

    Attributes
    ----------
    costs
        A list of `Product`.
    ranges
        A list of `Range`.
    zeros
        A list of quantities that must be zero.
    violations
        Slacks of either sign, of which plans and runs report the largest.
    status
        Such as `Status.invalid_weight`, for a bad value that is traced and so cannot raise.
    """

    costs: Sequence[Product] = ()
    ranges: Sequence[Range] = ()
    zeros: Sequence[Float[Array, "... s"]] = ()
    violations: Sequence[Float[Array, "... s"]] = ()
    status: Status = Status.solved

    @staticmethod
    def joined(each: Sequence["Terms"]) -> "Terms":
        """Return the terms of several parts together."""
        return Terms(
            costs=[cost for terms in each for cost in terms.costs],
            ranges=[limits for terms in each for limits in terms.ranges],
            zeros=[zero for terms in each for zero in terms.zeros],
            violations=[slack for terms in each for slack in terms.violations],
            status=first_failure(*(terms.status for terms in each)),
        )


class Part(eqx.Module):
    """A cost, a constraint or a terminal ingredient."""

    def __check_init__(self) -> None:
        # As a Python float a field would have no gradient, and each value would compile anew.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if _is_host_float(value) and not field.metadata.get("static"):
                object.__setattr__(self, field.name, as_floats(value, field.name))

    def variables(self, sizes: Sizes) -> int:
        """The number of decision variables that this part adds. `terms` gets them as `own`."""
        return 0

    @property
    def adds_variables(self) -> bool:
        """Whether it may add any, at some sizes."""
        return type(self).variables is not Part.variables

    def parameters(self, sizes: Sizes) -> Sequence[int]:
        """For each row of `Signals.extra` that this part reads, the channel that it is a value of.

        Channels are the inputs, and then the outputs.
        """
        return ()

    @property
    def economic(self) -> bool:
        """Whether this part reads the price, and may be convex only where equalities hold."""
        return False

    def retarget(self, signals: Signals) -> Signals:
        """Return the signals with the targets that every part is to see."""
        return signals

    @abc.abstractmethod
    def terms(self, signals: Signals, own: Float[Array, "variables s"]) -> Terms:
        """Return what this part adds. Raise `ValueError` if its shapes do not fit `signals`."""


class Cost(Part):
    """A cost. Subclass it, list its values as fields, and write `terms`. Add costs with `+`."""

    @property
    def strictly_convex(self) -> bool:
        """False if the cost never is, which makes `Proximal` the default solver."""
        return True

    def output_weight(self, outputs: int, dtype: DTypeLike) -> Float[Array, "p p"]:
        """The weight on the outputs' errors, by which `FinalControlError` prices its uncertainty.

        If it differs from step to step, this is the mean, without a final weight.
        """
        return jnp.zeros((outputs, outputs), dtype)

    @property
    def output_weight_varies(self) -> bool:
        """Whether that weight may differ from step to step."""
        return False

    def __add__(self, other: "Cost") -> "Cost":
        return CostSum((self, other)) if isinstance(other, Cost) else NotImplemented


class CostSum(Cost):
    """Two costs, added."""

    costs: tuple[Cost, Cost]

    @property
    def economic(self) -> bool:
        return any(cost.economic for cost in self.costs)

    @property
    def strictly_convex(self) -> bool:
        # One cost's curvature does not reach the variables of the other.
        with_variables = [cost for cost in self.costs if cost.adds_variables]
        if with_variables:
            return all(cost.strictly_convex for cost in with_variables)
        return any(cost.strictly_convex for cost in self.costs)

    @property
    def output_weight_varies(self) -> bool:
        return any(cost.output_weight_varies for cost in self.costs)

    @property
    def adds_variables(self) -> bool:
        return any(cost.adds_variables for cost in self.costs)

    def variables(self, sizes: Sizes) -> int:
        return sum(cost.variables(sizes) for cost in self.costs)

    def parameters(self, sizes: Sizes) -> Sequence[int]:
        return max((cost.parameters(sizes) for cost in self.costs), key=len)

    def retarget(self, signals: Signals) -> Signals:
        first, second = self.costs
        return second.retarget(first.retarget(signals))

    def output_weight(self, outputs: int, dtype: DTypeLike) -> Array:
        first, second = self.costs
        return jnp.add(first.output_weight(outputs, dtype), second.output_weight(outputs, dtype))

    def terms(self, signals: Signals, own: Array) -> Terms:
        return terms_of_all(self.costs, signals, own)


class Constraint(Part):
    """A constraint. Subclass it, list its values as fields, and write `terms`."""

    @property
    def bounds(self) -> "Bounds | None":
        """What sets the sides of this constraint's last range, if they may change in a loop."""
        return None

    def given_inputs(self) -> tuple[int, ...]:
        """The inputs that equal the reference whatever the solver says."""
        return ()


class Terminal(Part):
    """A terminal ingredient."""

    def needs_input_reference(self) -> bool:
        """Whether a `Reference` without `u` would make this part wrong."""
        return True


def terms_of(part: Part, signals: Signals, own: Float[Array, "variables s"]) -> Terms:
    """Return the part's terms in the problem's precision, or raise if they are malformed."""
    terms = part.terms(signals, own)
    _check_form(terms, len(signals.one), type(part).__name__)
    arrays = jax.tree.map(lambda array: jnp.asarray(array, own.dtype), terms._replace(status=None))
    return arrays._replace(status=terms.status)


def terms_of_all(parts: Sequence[Part], signals: Signals, own: Array) -> Terms:
    """Return the terms of several parts together. `own` holds their variables in turn."""
    ends = np.cumsum([part.variables(signals.sizes) for part in parts])
    shares = jnp.split(own, ends[:-1])
    pairs = zip(parts, shares, strict=True)
    return Terms.joined([terms_of(part, signals, share) for part, share in pairs])


def given_inputs(constraints: Sequence[Constraint]) -> tuple[int, ...]:
    """Return the measured disturbances of all these constraints."""
    return tuple(channel for constraint in constraints for channel in constraint.given_inputs())


def as_rows(*quantities: Float[Array, "... s"]) -> Float[Array, "rows s"]:
    """Return the quantities one below the other, each flattened by time."""
    return jnp.vstack([quantity.reshape(-1, quantity.shape[-1]) for quantity in quantities])


def nonnegative(value: Float[Array, "rows s"]) -> Range:
    """Return the constraints value ≥ 0."""
    return Range(value, jnp.zeros(len(value)), jnp.full(len(value), jnp.inf))


def weighted_square(value: Float[Array, "... c s"], weight: Float[Array, "*steps c c"]) -> Product:
    """Return the cost Σ valueᵀ weight value, with one weight or one for each step."""
    pattern = "ij,...js->...is" if weight.ndim == 2 else "kij,kjs->kis"
    return Product(value, jnp.einsum(pattern, weight, value))


def _is_host_float(value: object) -> bool:
    is_numpy = isinstance(value, np.ndarray | np.generic)
    return isinstance(value, float) or (is_numpy and value.dtype.kind == "f")


def _check_form(terms: Terms, length: int, name: str) -> None:
    """Raise unless each term is of its kind, and made of quantities with `length` coefficients."""
    if not _are_terms(terms):
        raise ValueError(
            f"{name}.terms must return Terms(costs=[Product(...)], ranges=[Range(...)], "
            "zeros=[...], status=Status...), with a list for each kind of term that it has."
        )
    quantities = [side for cost in terms.costs for side in cost]
    quantities += [limits.value for limits in terms.ranges]
    for quantity in (*quantities, *terms.zeros, *terms.violations):
        if jnp.shape(quantity)[-1:] != (length,):
            raise ValueError(
                f"{name} has a quantity of shape {jnp.shape(quantity)}, whose last axis should be "
                f"the {length} coefficients of the signals. Index and sum only the other axes."
            )
    for left, right in terms.costs:
        if left.shape != right.shape and max(left.size, right.size) > length:
            raise ValueError(
                f"{name} has a Product of shapes {left.shape} and {right.shape}. Give both sides "
                "one shape; for a linear cost, sum the quantity before pairing it with signals.one."
            )
    for value, *bounds in terms.ranges:
        if any(getattr(bound, "shape", None) != value.shape[:-1] for bound in bounds):
            raise ValueError(
                f"{name} has a Range whose bounds are not arrays of shape {value.shape[:-1]}, "
                "one for each row. Range.of(value, lower, upper) broadcasts them."
            )


def _are_terms(terms: object) -> bool:
    if not isinstance(terms, Terms) or not isinstance(terms.status, Status):
        return False
    kinds = Product, Range, Array | np.ndarray, Array | np.ndarray
    return all(
        isinstance(items, list | tuple) and all(isinstance(item, kind) for item in items)
        for items, kind in zip(terms, kinds, strict=False)
    )
