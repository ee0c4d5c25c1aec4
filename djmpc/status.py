"""How a solve ended. Numerical failures are values, so that they can differ within a batch."""

import equinox as eqx
import jax
from jaxtyping import ArrayLike, Bool


class Status(eqx.Enumeration):
    """The outcome of a solve. Compare with `==`; `Status[status]` is the message."""

    solved = "Solved. If the problem is not convex, this is a local solution."
    infeasible = (
        "No plan meets the constraints. Widen the bounds, lengthen the horizon, or check that "
        "the reference is an equilibrium that can be reached. At a bound, the rounding of "
        "float32 can be the cause: use float64."
    )
    unbounded = "The cost falls without limit. Bound the variables, or add a quadratic weight."
    iteration_limit = "The solver reached its iteration limit. Raise `max_iterations`."
    inaccurate = (
        "The solution failed its accuracy check. Use float64, or bring the weights closer together."
    )
    not_convex = (
        "The cost is not strictly convex to working precision. Raise R or T, use float64, or "
        "use `Proximal`, which accepts a singular cost."
    )
    not_finite = "The window, the reference or the problem holds NaN or inf. Check the sensors."
    inconsistent_window = (
        "The window is no trajectory of the noise-free data. With noisy measurements use "
        "`RobustHankel` or `SPC`."
    )
    invalid_data = "The data hold NaN or inf. Split the log at those rows into experiments."
    not_exciting = (
        "The data are not rich enough for this lag and horizon. Record more samples or a richer "
        "input, or shorten the horizon."
    )
    inexact_data = (
        "The data do not determine the outputs exactly: they are noisy, `lag` is below the "
        "plant's lag, or they have an offset. Use `RobustHankel` or `SPC`, raise `lag`, or pass "
        "`affine=True`."
    )
    invalid_weight = (
        "A weight is not finite and positive semidefinite, or a regularisation weight is not "
        "positive. Tune its logarithm or a factor of it."
    )
    invalid_bounds = (
        "A lower bound is above its upper bound, or a bound is NaN. Correct the bounds."
    )
    disconnected = "No plan arrives, and the buffer is empty. Lengthen the horizon."
    sensor_lost = (
        "A channel's readings have been missing for too long, so the plan rests on predictions of "
        "it. Check the sensor; if its readings are right, give a `SensorRange` that holds them."
    )
    changed_controller = (
        "The state was made by a controller with other parts. Call `state = controller.update("
        "state)` to go on from it, or `init` to start again."
    )
    low_precision = (
        "The signals move too little beside their level for this precision to resolve. Use "
        'float64, by jax.config.update("jax_enable_x64", True), or subtract the operating point '
        "from the log, the bounds and the references."
    )
    too_unstable = (
        "The predicted response grows so much over the horizon that rounding blurs its end. "
        "Shorten the horizon, or use float64."
    )


def require(condition: Bool[ArrayLike, ""], otherwise: Status) -> Status:
    """Return `solved` if `condition` holds, else `otherwise`."""
    return Status.where(condition, Status.solved, otherwise)


def first_failure(*statuses: Status) -> Status:
    """Return the first status that is not `solved`, so list causes before their effects."""
    result = Status.solved
    for status in reversed(statuses):
        result = Status.where(status == Status.solved, result, status)
    return result


def code_of(status: Status) -> int:
    """Return the number by which C and saved files know a concrete status."""
    return int(jax.tree.leaves(status)[0])
