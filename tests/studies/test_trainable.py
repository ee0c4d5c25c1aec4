"""A Trainable stands for a valid controller, whatever an optimiser does to its leaves."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import djmpc
from djmpc import Trainable, domains

HORIZON = 4
FULL_Q = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, 0.2], [0.1, 0.2, 3.0]])
FULL_R = np.array([[0.2, 0.05], [0.05, 0.1]])
CROSS = np.array([[0.1, 0.0], [0.0, -0.1], [0.2, 0.1]])
DISCOUNT = 0.8 ** np.arange(HORIZON)[:, None, None]
RATES = 10.0 ** np.arange(-3, 7)


def log(seed=0):
    rng = np.random.default_rng(seed)
    A = np.array([[0.9, 0.2], [0.0, 0.6]])
    B = np.array([[0.1, 1.0], [0.5, 0.0]])
    C = np.array([[1.0, 0.3], [0.0, 1.0], [0.5, -0.5]])
    D = np.array([[0.5, -0.2], [0.0, 0.1], [0.0, 0.0]])
    u = rng.uniform(-1, 1, (80, 2))
    x = np.zeros((len(u), 2))
    for k in range(len(u) - 1):
        x[k + 1] = A @ x[k] + B @ u[k]
    return djmpc.Trajectory(u, x @ C.T + u @ D.T + 0.01 * rng.normal(size=(len(u), 3)))


def mpc(cost=None, constraints=None, seed=0):
    cost = cost or djmpc.QuadraticCost([1.0, 2.0, 0.5], 0.1)
    constraints = constraints or djmpc.InputBounds([-np.inf, -2.0], 2.0)
    return djmpc.MPC(djmpc.SPC(log(seed), lag=1, horizon=HORIZON), cost, constraints=constraints)


def layer_of(controller):
    return Trainable(controller, where=lambda c: c.cost)


def plan(controller):
    return controller.plan(log()[:2], djmpc.Reference(u=[0.0, 0.0], y=[1.0, 0.5, 0.2]))


def shifted(layer, by):
    return jax.tree.map(lambda offset: offset + by, layer)


def process_controller():
    predictor = djmpc.RobustHankel(
        log(), lag=1, horizon=HORIZON, lambda_alpha=0.1, lambda_sigma=100.0
    )
    moves = djmpc.InputMoveCost(0.1 * DISCOUNT)
    constraints = (
        djmpc.InputBounds([-np.inf, -2.0], [2.0, 3.0]),
        djmpc.RateBounds(-np.inf, [5.0, np.inf]),
        djmpc.Soft(djmpc.OutputBounds(-1.0, [0.5, 0.4, np.inf]), 10.0, linear=1.0),
    )
    cost = djmpc.QuadraticCost([1.0, 0.0, 2.0], 0.0) + moves
    return djmpc.MPC(djmpc.OffsetFree(predictor, 1.0), cost, constraints=constraints)


def process_values(c):
    inner = c.predictor.predictor
    return c.cost, c.constraints[1:], c.predictor.rate, inner.lambda_alpha, inner.lambda_sigma


def matrix_controller():
    singular = np.outer([0.3, 0.7, 1.1], [0.3, 0.7, 1.1])
    stages = djmpc.QuadraticCost(DISCOUNT * FULL_Q, FULL_R, cross=0.5 * CROSS)
    return mpc(stages + djmpc.QuadraticCost(singular, 0.0, Q_final=np.diag([1.0, 0.0, 0.0])))


CASES = {
    "process": (process_controller, process_values),
    "matrices": (matrix_controller, lambda c: (c.cost, c.constraints)),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_adamw_at_any_rate_leaves_a_controller_that_solves(case, x64):
    build, where = CASES[case]
    with jax.enable_x64(x64):
        controller = build()
        layer = Trainable(controller, where=where)

        def chosen(layer):
            return ravel_pytree(where(layer.controller))[0]

        start, _ = ravel_pytree(where(controller))
        finite = np.isfinite(start)
        np.testing.assert_allclose(chosen(layer), start, rtol=1e-5, atol=1e-6)

        def train(rate, pull):
            optimizer = optax.adamw(rate)

            def step(carry, _):
                layer, state = carry
                gradient = jax.grad(lambda layer: jnp.where(finite, chosen(layer), 0) @ pull)(layer)
                updates, state = optimizer.update(gradient, state, layer)
                layer = optax.apply_updates(layer, updates)
                return (layer, state), layer

            _, layers = jax.lax.scan(step, (layer, optimizer.init(layer)), length=200)
            return jax.tree.map(lambda offsets: offsets[np.array([0, 1, 10, -1])], layers)

        def judge(layer):
            return chosen(layer), plan(layer.controller).ok

        rates = jnp.asarray(np.repeat(RATES, 4))
        pulls = jnp.asarray(np.random.default_rng(0).normal(size=(len(rates), len(start))))
        layers = jax.jit(jax.vmap(train))(rates, pulls)
        layers = jax.tree.map(lambda offsets: offsets.reshape(-1, *offsets.shape[2:]), layers)
        assert np.isnan(ravel_pytree(layers)[0]).any(), "the largest rate should overflow"
        values, ok = jax.device_get(jax.jit(jax.vmap(judge))(layers))

    assert values.dtype == (np.float64 if x64 else np.float32)
    assert np.isfinite(values[:, finite]).all()
    assert (values[:, ~finite] == np.asarray(start)[None, ~finite]).all()
    assert (np.ptp(values[:, finite], axis=0) > 0).all()
    assert ok.all()


def test_only_the_chosen_values_are_leaves_and_the_rest_stays_bit_for_bit():
    controller = mpc()
    layer = Trainable(controller, where=lambda c: c.cost.R)
    assert jax.tree.leaves(layer) == [0]
    moved = jax.jit(lambda layer: layer.controller)(shifted(layer, 0.01))
    assert float(moved.cost.R) == pytest.approx(0.1 * np.exp(0.01))
    assert eqx.tree_equal(eqx.tree_at(lambda c: c.cost.R, moved, controller.cost.R), controller)


def test_a_matrix_keeps_within_its_factor():
    layer = Trainable(mpc(djmpc.QuadraticCost(FULL_Q, 0.1)), where=lambda c: c.cost.Q)
    _, with_offsets = ravel_pytree(layer)
    corners = np.random.default_rng(0).choice([-np.inf, np.inf], (64, 9))
    found = np.asarray(jax.jit(jax.vmap(lambda x: with_offsets(x).controller.cost.Q))(corners))
    assert np.linalg.eigvalsh(found - FULL_Q / 1e3).min() > -1e-9
    assert (np.diagonal(found, axis1=1, axis2=2) <= 1e3 * np.diag(FULL_Q)).all()


@pytest.mark.parametrize("sides", [("lower",), ("upper",), ("lower", "upper")])
@pytest.mark.parametrize(
    "bounds",
    [
        lambda: djmpc.InputBounds(-1.0, [0.5, np.inf]),
        lambda: djmpc.InputBounds([1.0, -3.0], 1.0),
        lambda: djmpc.InputBounds(-DISCOUNT[:, 0], [0.0, 2.0]),
        lambda: djmpc.RateBounds(-0.1, [0.5, 2.0]),
    ],
)
def test_bounds_stay_in_order(bounds, sides):
    layer = Trainable(
        mpc(constraints=bounds()), where=lambda c: [getattr(c.constraints[0], s) for s in sides]
    )
    offsets, with_offsets = ravel_pytree(layer)

    def limits(offsets):
        controller = with_offsets(offsets).controller
        return controller.constraints[0].limits(controller.sizes)

    tried = np.random.default_rng(0).choice([-1e6, -1.0, 1.0, 1e6], (64, len(offsets)))
    lower, upper = jax.device_get(jax.jit(jax.vmap(limits))(tried))
    assert (lower <= upper).all()
    if isinstance(bounds(), djmpc.RateBounds):
        assert lower.max() < 0 < upper.min()


def test_signed_values_change_sign_and_a_given_domain_holds():
    cost = djmpc.QuadraticCost(1.0, 0.1) + djmpc.PreferredInputs([1.0, 2.0], 0.1)
    controller = eqx.tree_at(
        lambda c: c.cost.costs[0].R, mpc(cost), domains.Bounded(0.1, 0.05, 0.2)
    )
    lowered = shifted(layer_of(controller), -1e6).controller
    stage, preference = lowered.cost.costs
    assert 0.05 <= stage.R < 0.051
    assert (preference.values < 0).all()
    assert preference.weight > 0


def test_every_edge_can_be_left():
    layer = Trainable(process_controller(), where=process_values)

    def total(layer):
        values, _ = ravel_pytree(process_values(layer.controller))
        return jnp.where(jnp.isfinite(values), values, 0).sum()

    gradient = jax.jit(jax.grad(total))(layer).offsets
    assert all(np.isfinite(each).all() for each in gradient.values())
    assert gradient["predictor.rate"] != 0
    assert gradient["cost.costs.0.R"] != 0
    assert np.all(gradient["cost.costs.0.Q"])


def test_members_have_their_own_weights_and_derivatives():
    controller = mpc(constraints=djmpc.InputBounds(-10.0, 10.0))
    offsets, with_offsets = ravel_pytree(Trainable(controller, where=lambda c: c.cost.R))

    def first_input(change):
        return plan(with_offsets(offsets + change).controller).u[0, 0]

    def by_hand(change):
        R = 0.1 * np.exp(np.log(1e3) * np.tanh(change / np.log(1e3)))
        return plan(controller.replace(cost=djmpc.QuadraticCost(controller.cost.Q, R))).u[0, 0]

    changes = np.array([-1.0, 0.0, 2.0])
    inputs, slopes = jax.jit(jax.vmap(jax.value_and_grad(first_input)))(changes)
    differences = [(by_hand(each + 1e-5) - by_hand(each - 1e-5)) / 2e-5 for each in changes]
    np.testing.assert_allclose(inputs, [by_hand(each) for each in changes], rtol=1e-9)
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)


def test_reading_the_controller_neither_checks_nor_factorises(monkeypatch):
    layer = layer_of(mpc(djmpc.QuadraticCost(FULL_Q, FULL_R)))
    for kind in (djmpc.MPC, djmpc.SPC, djmpc.QuadraticCost, djmpc.InputBounds):
        monkeypatch.setattr(kind, "__init__", None)
    program = str(jax.make_jaxpr(lambda layer: layer.controller)(layer))
    assert not any(name in program for name in ("cholesky", " qr", "svd", "eigh", "while", "scan"))


def test_equal_layers_share_a_compilation_and_another_log_does_not():
    traces = []

    @jax.jit
    def logged(layer):
        traces.append(None)
        return layer.controller.predictor.data

    layer = layer_of(mpc())
    for same in (layer, layer_of(mpc()), copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert jax.tree.structure(same) == jax.tree.structure(layer)
        logged(same)
    assert len(traces) == 1
    assert eqx.tree_equal(logged(layer_of(mpc(seed=1))), mpc(seed=1).predictor.data)


class Model(eqx.Module):
    network: eqx.nn.Linear
    layer: Trainable

    def __init__(self):
        self.network = eqx.nn.Linear(1, 1, key=jax.random.key(0))
        self.layer = layer_of(mpc())


def misfit(model):
    return (model.layer.controller.cost.R - 0.02) ** 2 + model.network(jnp.ones(1))[0] ** 2


def test_an_equinox_model_trains_and_is_reloaded(tmp_path):
    optimizer = optax.adamw(0.1)

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimizer.update(eqx.filter_grad(misfit)(model), state, model)
        return eqx.apply_updates(model, updates), state

    model = Model()
    state = optimizer.init(model)
    for _ in range(200):
        model, state = step(model, state)
    assert float(model.layer.controller.cost.R) == pytest.approx(0.02, rel=0.02)
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", eqx.filter_eval_shape(Model))
    assert eqx.tree_equal(loaded, model)


def test_a_flax_module_trains_and_is_reloaded(tmp_path):
    nnx = pytest.importorskip("flax.nnx")
    checkpoint = pytest.importorskip("orbax.checkpoint")

    class Module(nnx.Module):
        def __init__(self):
            self.network = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
            self.layer = nnx.data(jax.tree.map(nnx.Param, layer_of(mpc())))

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(misfit)(model))

    model = Module()
    optimizer = nnx.Optimizer(model, optax.adamw(0.1), wrt=nnx.Param)
    for _ in range(200):
        step(model, optimizer)
    assert float(model.layer.controller.cost.R) == pytest.approx(0.02, rel=0.02)
    graph, shapes = nnx.split(nnx.eval_shape(Module))
    with checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "model", nnx.state(model))
        checkpointer.wait_until_finished()
        loaded = nnx.merge(graph, checkpointer.restore(tmp_path / "model", shapes))
    assert eqx.tree_equal(loaded.layer.controller, model.layer.controller)
    assert ravel_pytree(loaded.layer)[0].shape == (4,)


@pytest.mark.parametrize("where", [None, lambda model: model.layer.offsets["cost.R"]])
def test_tune_takes_the_offsets_to_be_free(where):
    def loss(model, key):
        return jnp.log(model.layer.controller.cost.R / 0.02) ** 2

    tuned = djmpc.tune(loss, shifted(Model(), 0.5), key=jax.random.key(0), where=where, starts=1)
    assert float(tuned.params.layer.controller.cost.R) == pytest.approx(0.02, rel=0.02)


def test_save_takes_the_controller(tmp_path):
    layer = shifted(layer_of(matrix_controller()), 1e6)
    with pytest.raises(ValueError, match=r"Save the \.controller"):
        djmpc.save(layer, tmp_path / "saved")
    djmpc.save(layer.controller, tmp_path / "saved")
    assert eqx.tree_equal(djmpc.load(tmp_path / "saved").cost, layer.controller.cost)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("cost.Q", "where must return whole arrays"),
        (lambda c: c.cost.S, "no attribute 'S'"),
        (lambda c: c.cost.Q[0], "where must return whole arrays"),
        (lambda c: c.predictor.horizon, "it returned 4"),
        (lambda c: (c.cost, c.terminal), "is None"),
        (lambda c: c.solver, "no floating-point value"),
        (lambda c: c.predictor, "keeps its log"),
        (lambda c: c.cost.R, "Choose the cross term too"),
    ],
)
def test_a_bad_choice_is_explained(where, message):
    with pytest.raises(ValueError, match=message):
        Trainable(mpc(djmpc.QuadraticCost(FULL_Q, FULL_R, cross=CROSS)), where=where)


def test_other_mistakes_are_explained():
    with pytest.raises(ValueError, match="controller"):
        layer_of(djmpc.QuadraticCost(1.0, 1.0))
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(layer_of, mpc())
    batch = jax.tree.map(lambda offset: offset[None], layer_of(mpc()))
    with pytest.raises(ValueError, match=r"inside jax\.vmap"):
        _ = batch.controller
