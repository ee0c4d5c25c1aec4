import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import djmpc
from djmpc import domains, objectives

KEY = jax.random.key(0)


def test_every_domain_reaches_its_optimum_or_its_edge():
    wanted = np.array([[2.0, -0.9], [-0.9, 0.5]])

    def loss(p, key):
        noise = 0.01 * jax.random.normal(key)
        terms = (
            jnp.log(p["scale"] / 300) + noise,
            p["edge"] + 1,
            p["free"] - 2,
            p["freed"] + 1,
            p["box"] - 5,
        )
        return sum(term**2 for term in terms) + jnp.sum((p["matrix"] - wanted) ** 2)

    start = {
        "scale": 1,
        "edge": 1.0,
        "free": -1.0,
        "freed": domains.Free(1.0),
        "box": domains.Bounded(0.0, -1, 2),
        "matrix": np.eye(2),
        "name": "kept",
    }
    tuned = djmpc.tune(loss, start, key=KEY, steps=150)
    found = tuned.params
    np.testing.assert_allclose(
        [found["scale"], found["free"], found["freed"], found["box"]], [300, 2, -1, 2], rtol=0.02
    )
    np.testing.assert_allclose(found["matrix"], wanted, atol=0.02)
    assert 0 < found["edge"] < 0.01
    assert found["name"] == "kept"
    assert tuned.history.shape == (150,)
    assert tuned.loss < tuned.initial_loss
    assert len(tuned.plot().axes[0].lines) == 8 + 2


def valleys(x, key):
    t = jnp.log(x)
    return -jnp.exp(-(t**2)) - 2 * jnp.exp(-((t - 5) ** 2))


def test_several_starts_leave_a_false_valley():
    assert np.log(djmpc.tune(valleys, 1.5, key=KEY, starts=1).params) == pytest.approx(0, abs=0.05)
    assert np.log(djmpc.tune(valleys, 1.5, key=KEY).params) == pytest.approx(5, abs=0.05)


def test_any_optimiser_sees_fresh_keys_and_a_bad_one_does_no_harm():
    def loss(x, key):
        return (x + 3) ** 2 + jax.random.uniform(key)

    still = djmpc.tune(loss, -1.0, key=KEY, starts=1, steps=10, optimizer=optax.sgd(0.0))
    assert len(set(still.history)) == 10
    one_step = djmpc.tune(loss, -1.0, key=KEY, starts=1, steps=1, optimizer=optax.sgd(0.25))
    assert one_step.params == -2
    wild = djmpc.tune(loss, -1.0, key=KEY, starts=1, steps=10, optimizer=optax.sgd(2.0))
    assert (wild.params, wild.loss) == (-1, wild.initial_loss)


def test_diverging_runs_and_regions():
    def loss(x, key):
        unlucky = jax.random.uniform(key) < 0.2 * (x > 4)
        return jnp.log(x / 2) ** 2 * jnp.where(unlucky | (x > 50), jnp.nan, 1)

    for start, starts in ((30.0, 1), (100.0, 8)):
        tuned = djmpc.tune(loss, start, key=KEY, starts=starts)
        assert tuned.params == pytest.approx(2, rel=0.02)
        assert tuned.diverged > 0
        assert not np.isnan(tuned.history).any()
    with pytest.raises(ValueError, match="NaN or inf at every start"):
        djmpc.tune(loss, 1e9, key=KEY)


def test_cvar_finds_the_minimiser_of_the_tail():
    def loss(x, key):
        return jnp.abs(x - jax.random.exponential(key))

    grid = np.linspace(0, 3, 301)
    sorted_losses = np.sort(np.abs(grid[:, None] - stats.expon.ppf(np.arange(0.5, 4000) / 4000)))
    best = grid[sorted_losses[:, -400:].mean(axis=1).argmin()]
    tuned = djmpc.tune(loss, 0.2, key=KEY, runs=2000, starts=1, objective=objectives.CVaR(0.1))
    assert tuned.params == pytest.approx(best, rel=0.08)
    assert djmpc.tune(loss, 0.2, key=KEY, runs=2000, starts=1).params == pytest.approx(
        np.log(2), rel=0.08
    )
    assert objectives.CVaR(0.3)(jnp.array([1.0, 5.0, 2.0, 3.0, 0.0])) == pytest.approx(
        (5 + 1.5) / 1.5
    )


def test_violation_penalty():
    def loss(x, key):
        return (x - 5) ** 2, jnp.maximum(x - 2, 0) ** 2

    tuned = djmpc.tune(loss, 1.0, key=KEY, starts=1, objective=objectives.ViolationPenalty(2.0))
    assert tuned.params == pytest.approx(3, rel=0.01)


def test_leaves_of_a_controller():
    plant, noise = djmpc.plants.LinearPlant([[0.9]], [[0.5]], [[1.0]]), djmpc.GaussianNoise(0.05)
    data = djmpc.record(
        plant, djmpc.signals.uniform(60, key=KEY), noise=noise, key=jax.random.key(1)
    )
    start = djmpc.MPC(
        djmpc.RobustHankel(data, lag=2, horizon=4, lambda_alpha=30.0, lambda_sigma=100.0),
        djmpc.QuadraticCost(1.0, 5.0),
        constraints=[djmpc.InputBounds(-1, np.inf)],
    )

    def loss(controller, key):
        return djmpc.simulate(
            plant, controller, djmpc.Reference(0.2, 1.0), steps=15, noise=noise, key=key
        ).cost(1.0, 0.1)

    tuned = djmpc.tune(loss, start, key=KEY, steps=30, starts=2)
    assert tuned.loss < 0.4 * tuned.initial_loss
    assert eqx.tree_equal(
        (tuned.params.predictor.data, tuned.params.constraints), (data, start.constraints)
    )
    only = djmpc.tune(
        lambda c, key: jnp.log(c.cost.R * c.cost.Q) ** 2, start, key=KEY, where=lambda c: c.cost.R
    )
    assert (1, pytest.approx(1, rel=0.01)) == (only.params.cost.Q, only.params.cost.R)


def test_by_default_a_controllers_scales_sets_and_zero_weights_stay():
    model = djmpc.StateSpace(djmpc.plants.four_tank(), lag=2, horizon=3)
    start = djmpc.MPC(
        djmpc.OffsetFree(djmpc.Rescaled(model, 1.0, 2.0)),
        djmpc.QuadraticCost(2.0, 0.0),
        terminal=djmpc.TerminalSet(F=np.ones((1, 12)), upper=1.0),
    )

    def loss(controller, key):
        return sum(jnp.tanh(leaf).sum() for leaf in jax.tree.leaves(controller))

    tuned = djmpc.tune(loss, start, key=KEY, steps=3, starts=1).params
    assert tuned.cost.Q < 2
    assert tuned.predictor.rate < 0.01
    restored = eqx.tree_at(
        lambda c: (c.cost.Q, c.predictor.rate), tuned, (start.cost.Q, start.predictor.rate)
    )
    assert eqx.tree_equal(restored, start)


def test_network_weights_may_change_sign():
    layer = eqx.tree_at(
        lambda n: (n.weight, n.bias),
        eqx.nn.Linear(1, 1, key=KEY),
        (jnp.full((1, 1), 0.1), jnp.full(1, 0.1)),
    )

    def loss(layer, key):
        x = jax.random.normal(key, (1,))
        return jnp.sum((layer(x) + 0.2 * x + 0.1) ** 2)

    tuned = djmpc.tune(loss, layer, key=KEY, steps=200)
    np.testing.assert_allclose(
        [tuned.params.weight[0], tuned.params.bias], [[-0.2], [-0.1]], atol=0.01
    )
    assert len(tuned.histories) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: djmpc.tune(lambda x, key: x * jnp.ones(2), 1.0, key=KEY), "one real number a run"),
        (lambda: djmpc.tune(valleys, {"a": "text"}, key=KEY), "nothing to tune"),
        (lambda: jax.jit(lambda x: djmpc.tune(valleys, x, key=KEY))(1.0), "outside jit"),
        (lambda: domains.Positive(0.0), "above zero"),
        (lambda: domains.Bounded(2.0, 0, 1), "strictly between"),
        (lambda: domains.PositiveDefinite(np.ones((2, 2)) - np.eye(2)), "positive definite"),
        (lambda: objectives.CVaR(0), "risk"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
