"""`parts.check` passes the library's parts, and names the fault of each broken one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc import Status, parts
from djmpc.parts import Product, Range, Terms
from tests.helpers import definite, random_system

RNG = np.random.default_rng(7)
SYSTEM = random_system(RNG, n=2, m=1, p=2)
NOISY = SYSTEM.log(RNG, 30, noise=0.1)[0]
CLEAN = SYSTEM.log(RNG, 30)[0]
SIZES = parts.Sizes(inputs=2, outputs=3, lag=1, horizon=4)
SHORT = {"lag": 1, "horizon": 2}
JOINT = np.stack([definite(RNG, 5) for _ in range(4)])

LIBRARY = [
    djmpc.QuadraticCost(np.diag([1.0, 0.0, 2.0]), 0.0),
    djmpc.QuadraticCost(JOINT[:, :3, :3], JOINT[:, 3:, 3:], cross=JOINT[:, :3, 3:]),
    djmpc.QuadraticCost(1.0, 0.1, Q_final=3.0) + djmpc.InputMoveCost(JOINT[:, 3:, 3:]),
    djmpc.PreferredInputs([1.0, 2.0], [0.0, 1.0]),
    djmpc.EconomicCost(u=1.0, H=[1.0, -1.0, 1.0, 1.0, 1.0], terminal_weight=2.0),
    djmpc.InputBounds(-1.0, [1.0, np.inf]),
    djmpc.RateBounds(-1.0, 1.0),
    djmpc.Polytope(u=[[1.0, 2.0]], y=[[0.0, 1.0, -1.0]], upper=1.0),
    djmpc.Soft(djmpc.OutputBounds(-1.0, 1.0), linear=2.0),
    djmpc.MoveBlocks([1, 2]),
    djmpc.MeasuredDisturbance(1),
    djmpc.ArtificialEquilibrium(1.0, 0.1),
    djmpc.SPC(CLEAN, **SHORT),
    djmpc.RobustHankel(NOISY, lambda_alpha=0.3, lambda_sigma=2.0, affine=True, **SHORT),
    djmpc.StateSpace(SYSTEM.plant, **SHORT),
    djmpc.Rescaled(djmpc.SPC(NOISY, **SHORT), 0.5, 2.0),
    djmpc.DeePC(NOISY, lambda_sparse=0.1, lambda_sigma=2.0, sigma_bound=0.1, **SHORT),
]


@pytest.mark.parametrize("part", LIBRARY, ids=lambda part: type(part).__name__)
def test_the_library_s_parts_pass(part):
    parts.check(part, SIZES)


def guarded(weight):
    valid = jnp.isfinite(weight) & (weight > 0)
    return jnp.where(valid, weight, 1), Status.where(valid, Status.solved, Status.invalid_weight)


class Written(parts.Cost):
    """Its terms are `write(signals, weight)`, for a weight that is guarded unless it is `raw`."""

    write: object = eqx.field(static=True)
    weight: jax.Array = 2.0
    raw: bool = eqx.field(static=True, default=False)

    def terms(self, signals, own):
        if self.raw:
            return self.write(signals, self.weight)
        weight, status = guarded(self.weight)
        return self.write(signals, weight)._replace(status=status)


def square(quantity, weight=1.0):
    return Terms([Product(quantity, weight * quantity)])


@jax.custom_jvp
def wrong_slope(x):
    return x**2


wrong_slope.defjvp(lambda x, dx: (x[0] ** 2, 2.01 * x[0] * dx[0]))


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, dx: (dx,))


def on_host(x):
    return jax.pure_callback(np.asarray, x, x)


def late_guard(signals, weight):
    safe, status = guarded(weight)
    return square(signals.u, jnp.where(safe == weight, jnp.sqrt(weight), 1))._replace(status=status)


BROKEN = [
    (lambda s, w: [Product(s.u, s.u)], True, "must return Terms"),
    (lambda s, w: Terms(Product(s.u, s.u)), False, "a list for each kind"),
    (lambda s, w: Terms([Product(s.u, s.y)]), False, "Product of shapes"),
    (lambda s, w: Terms(zeros=[s.u.sum(axis=-1)]), False, "last axis"),
    (lambda s, w: Terms(ranges=[Range(s.u, 0.0, w)]), False, "Range.of"),
    (lambda s, w: square(s.y**2), False, "not affine"),
    (lambda s, w: square(jnp.abs(s.moves)), False, "not affine"),
    (lambda s, w: square(s.y - 0.5), False, "not affine"),
    (lambda s, w: square(jnp.cumsum(s.u, axis=-1)), False, "not affine"),
    (lambda s, w: Terms(ranges=[Range.of(s.u, upper=s.u[..., 0])]), False, "depend on the signals"),
    (lambda s, w: square(s.y, -w), False, "not convex"),
    (lambda s, w: square(s.u, w if w > 0 else 1.0), False, "cannot be traced"),
    (lambda s, w: square(np.diff(s.u, axis=0)), False, "cannot be traced"),
    (lambda s, w: square(s.u, on_host(w)), False, "cannot be batched"),
    (lambda s, w: square(s.u, reverse_only(w)), False, "cannot be differentiated"),
    (lambda s, w: square(s.u, jax.lax.stop_gradient(w)), False, "derivative in weight"),
    (lambda s, w: square(s.u, wrong_slope(w)), False, "derivative in weight"),
    (lambda s, w: square(s.u, jnp.sqrt(w - 2)), False, "derivative in weight"),
    (lambda s, w: square(jax.lax.stop_gradient(s.y)), False, "derivative in the signals"),
    (lambda s, w: square(s.u, w / 0), False, "at its given values"),
    (lambda s, w: Terms(ranges=[Range.of(s.u, w, -w)]), False, "fails at its given values"),
    (lambda s, w: square(s.u, w), True, "weight is NaN, the result is not finite"),
    (lambda s, w: square(s.u, guarded(w)[0]), True, "status is still"),
    (late_guard, True, "the derivative is not finite"),
]


@pytest.mark.parametrize(("write", "raw", "message"), BROKEN, ids=[case[2] for case in BROKEN])
def test_a_broken_cost_is_explained(write, raw, message):
    with pytest.raises(ValueError, match=f"Written.*{message}"):
        parts.check(Written(write, raw=raw), SIZES)


def test_variables_without_curvature_must_be_declared():
    class Peak(parts.Cost):
        def variables(self, sizes):
            return 1

        def terms(self, signals, own):
            above = Range.of(own[None] - signals.u_future, lower=0.0)
            return Terms([Product(own[0], signals.one)], [above])

    class DeclaredPeak(Peak):
        strictly_convex = False

    with pytest.raises(ValueError, match="strictly_convex = False"):
        parts.check(Peak(), SIZES)
    parts.check(DeclaredPeak(), SIZES)


def test_bounds_need_a_row_for_each_step_and_channel():
    class Total(parts.Bounds):
        def channels(self, sizes):
            return sizes.inputs

        def value(self, signals):
            return signals.u_future.sum(axis=0)

    with pytest.raises(ValueError, match=r"Total\.value has shape .* subclass Constraint"):
        parts.check(Total(-1.0, 1.0), SIZES)


class Fitted(parts.DataPredictor):
    write: object = eqx.field(static=True)

    def __init__(self, write):
        super().__init__(NOISY, **SHORT)
        self.write = write

    def prediction(self):
        return self.write(self)


def correlation(predictor, matrix):
    known, wanted = predictor.split_future(matrix)
    return wanted @ known.T


def of_factor(predictor, change=lambda gain: gain, **fields):
    factor, status = predictor.factor()
    gain = predictor.with_constant(correlation(predictor, factor))
    return parts.Prediction.of(change(gain), status, **fields)


def of_raw_data(predictor):
    gain = predictor.with_constant(correlation(predictor, predictor.hankel_matrix()))
    return parts.Prediction.of(gain, Status.solved)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda p: of_factor(p).gain, "must return Prediction.of"),
        (lambda p: of_factor(p, lambda gain: gain[:, 1:]), "column for the constant"),
        (lambda p: of_factor(p, spread=jnp.eye(3)), "the spread has shape"),
        (lambda p: of_factor(p, np.asarray), "cannot be traced"),
        (lambda p: of_factor(p, jax.lax.stop_gradient), r"derivative in data\.u"),
        (of_raw_data, r"data\.u is NaN, the result is not finite"),
    ],
)
def test_a_broken_predictor_is_explained(write, message):
    with pytest.raises(ValueError, match=f"Fitted.*{message}"):
        parts.check(Fitted(write))


def test_the_same_parts_pass_without_their_faults_also_in_float32():
    parts.check(Fitted(of_factor))
    with jax.enable_x64(False):
        parts.check(Written(lambda s, w: square(s.y - 0.5 * s.one[None, None], w)), SIZES)


def test_a_wrong_call_is_explained():
    with pytest.raises(ValueError, match=r"predictor\.sizes"):
        parts.check(LIBRARY[0])
    with pytest.raises(ValueError, match="an instance of"):
        parts.check(djmpc.QuadraticCost, SIZES)
