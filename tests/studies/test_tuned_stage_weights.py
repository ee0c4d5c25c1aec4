"""`tune` keeps weights for each step and cross terms valid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc.studies.parameters import Parameters
from tests.helpers import check_gradient, definite

KEY = jax.random.key(0)
RNG = np.random.default_rng(5)
JOINT = np.stack([definite(RNG, 5) for _ in range(3)])
Q, CROSS, R = JOINT[:, :3, :3], JOINT[:, :3, 3:], JOINT[:, 3:, 3:]
ROW = np.array([1e3, 1.0, 0.0, 3.0, 1e-3])
SINGULAR = np.outer(ROW, ROW)
COSTS = {
    "each step": djmpc.QuadraticCost(Q, R, cross=CROSS),
    "mixed": djmpc.QuadraticCost(
        [1.0, 2.0, 3.0], [[[1.0]], [[2.0]], [[3.0]]], cross=0.1 * CROSS[0], Q_final=Q[0]
    ),
    "singular": djmpc.QuadraticCost(SINGULAR[:3, :3], SINGULAR[3:, 3:], cross=SINGULAR[:3, 3:]),
    "late": djmpc.QuadraticCost(Q * np.array([0, 0, 1])[:, None, None], [[[0.0]], [[1]], [[1]]]),
}


@pytest.mark.parametrize("where", [None, lambda cost: cost], ids=["default", "chosen"])
@pytest.mark.parametrize("name", COSTS)
def test_it_starts_at_the_cost_and_no_step_leaves_the_valid_ones(name, where):
    parameters = Parameters(COSTS[name], where)
    at = jax.jit(lambda raw: parameters.at(raw))
    given, *others = parameters.starts(4, RNG)
    for found, value in zip(jax.tree.leaves(at(given)), jax.tree.leaves(COSTS[name]), strict=True):
        np.testing.assert_allclose(found, value, rtol=1e-9, atol=1e-12)
    for start in 5 * [given, *others]:
        cost = at([raw + 2 * RNG.normal(size=raw.shape) for raw in start])
        djmpc.QuadraticCost(cost.Q, cost.R, cross=cost.cross, Q_final=cost.Q_final)  # It checks.


def test_the_gradient_holds_where_a_cross_term_is_cut_back():
    parameters = Parameters(COSTS["each step"], None)
    of_Q, of_R, of_cross = (domain.raw() for domain in parameters.domains)

    def loss(point):
        return jnp.sin(parameters.at([point["Q"], point["R"], point["cross"]]).cross).sum()

    check_gradient(loss, {"Q": of_Q, "R": of_R, "cross": 9 * of_cross}, np.random.default_rng(0))


def test_a_cross_term_that_would_grow_for_ever_ends_on_the_edge():
    start = djmpc.QuadraticCost([4.0, 1.0], 0.25, cross=[[0.1], [0.1]])
    tuned = djmpc.tune(
        lambda cost, key: cost.cross.sum(), start, key=KEY, where=lambda cost: cost.cross, runs=1
    )
    # The least s₁ + s₂ with s₁² / 4 + s₂² ≤ 1 / 4.
    np.testing.assert_allclose(tuned.params.cross[:, 0], np.array([-2, -0.5]) / 5**0.5, rtol=0.02)


def test_a_stack_outside_a_controller_stays_semidefinite():
    def lowest(values, key):
        return jnp.sum((values["Q"] + jnp.eye(3)[None]) ** 2)

    tuned = djmpc.tune(lowest, {"Q": Q}, key=KEY, runs=1, starts=1)
    assert tuned.loss < 0.5 * tuned.initial_loss
    assert np.linalg.eigvalsh(tuned.params["Q"]).min() >= 0


@pytest.mark.parametrize("where", [None, lambda c: c.cost.R], ids=["all", "R alone"])
def test_a_tuned_controller_solves(where):
    plant = djmpc.plants.LinearPlant([[0.9, 0.2], [0, 0.6]], [[0.1], [0.5]], np.eye(2), [[0], [1]])
    cost = djmpc.QuadraticCost(3 * [np.eye(2)], 2.0, cross=[[0.5], [0.5]])
    start = djmpc.MPC(djmpc.StateSpace(plant, lag=1, horizon=3), cost)

    def run(controller):
        return djmpc.simulate(plant, controller, djmpc.Reference(), steps=10, x0=1.0)

    tuned = djmpc.tune(
        lambda c, key: run(c).cost([1.0, 0.1], 0.0), start, key=KEY, where=where, runs=1, steps=40
    )
    assert tuned.loss < 0.99 * tuned.initial_loss
    assert run(tuned.params).ok.all()
    assert where is not None or tuned.diverged == 0


def test_a_weight_of_rank_one_starts_where_it_is():
    for vector in np.random.default_rng(0).normal(size=(50, 2)):
        weight = np.outer(vector, vector)
        (domain,) = Parameters(djmpc.QuadraticCost(weight, 0.0), where=None).domains
        np.testing.assert_allclose(domain.constrain(domain.raw()), weight, atol=1e-12)
