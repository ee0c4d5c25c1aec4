import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import djmpc
from djmpc.plants import LinearPlant
from tests.analysis.oracle import Oracle
from tests.helpers import System

KEY = jax.random.key(0)
STEP = djmpc.Reference(u=0.0, y=1.0)


def plant(gain):
    """An integrator behind a lag."""
    return System(
        np.array([[1, 0.2], [0, 0.7]]), np.array([[0], [gain]]), np.eye(1, 2), np.zeros((1, 1))
    )


MODEL = djmpc.StateSpace(plant(1.0).plant, lag=2, horizon=8)
SYSTEMS = [plant(0.7), plant(1.0), plant(1.6)]
PLANTS = [system.plant for system in SYSTEMS]


@jax.jit
def build(weights):
    cost = djmpc.QuadraticCost(1.0, weights["R"]) + djmpc.InputMoveCost(weights["move"])
    return djmpc.MPC(MODEL, cost)


def for_ever(weights, key):
    return djmpc.closed_loop(build(weights), PLANTS[1]).transient_cost(1.0, 1e-3, reference=STEP)


def test_the_result_is_the_constrained_optimum_even_from_an_unstable_start():
    start = {"R": 1e-5, "move": 1e-5}
    assert Oracle(build(start), SYSTEMS[2]).radius > 1
    require = djmpc.Requirements(PLANTS, build, max_sensitivity=2.5)
    tuned = djmpc.tune(for_ever, start, key=KEY, require=require, runs=1)

    def peak(logarithms):
        controller = build(dict(zip(start, np.exp(logarithms), strict=True)))
        return max(Oracle(controller, system).peak_sensitivity for system in SYSTEMS)

    def cost(logarithms):
        controller = build(dict(zip(start, np.exp(logarithms), strict=True)))
        return float(djmpc.simulate(PLANTS[1], controller, STEP, steps=300).cost(1.0, 1e-3))

    found = np.log([tuned.params[name] for name in start])
    assert 2.4 < peak(found) <= 2.5
    limit = {"type": "ineq", "fun": lambda x: 2.5 - peak(x)}
    best = minimize(cost, [0.0, 0.0], constraints=limit, bounds=[(-12, 5)] * 2, tol=1e-4)
    assert tuned.loss == pytest.approx(cost(found))
    assert tuned.loss < 1.02 * best.fun


def test_a_short_rollout_does_not_see_what_a_requirement_does():
    unstable = System(*(np.array([[value]]) for value in (1.05, 1.0, 1.0, 0.0)))
    start = djmpc.MPC(
        djmpc.StateSpace(unstable.plant, lag=1, horizon=3), djmpc.QuadraticCost(1.0, 1.0)
    )

    def loss(controller, key):
        run = djmpc.simulate(unstable.plant, controller, djmpc.Reference(), steps=5, x0=1.0)
        return run.cost(1.0, 1e3)

    options = {"key": KEY, "where": lambda c: c.cost.R, "runs": 1}
    assert Oracle(djmpc.tune(loss, start, **options).params, unstable).radius > 1
    # Plants of different orders share a batch.
    same = LinearPlant(np.diag([1.05, 0.3]), [[1.0], [0.0]], [[1.0, 0.0]])
    require = djmpc.Requirements([unstable.plant, same], max_radius=0.95)
    tuned = djmpc.tune(loss, start, **options, require=require)
    assert 0.945 < Oracle(tuned.params, unstable).radius <= 0.95

    opposed = djmpc.Requirements([unstable.plant, unstable._replace(B=-unstable.B).plant])
    with pytest.raises(ValueError, match=r"no parameters that meet.*radius 1\.05"):
        djmpc.tune(loss, start, **options, require=opposed)


def test_several_controllers_are_judged_together():
    weights = [{"R": 1.0, "move": 0.1}, {"R": 30.0, "move": 0.1}]
    require = djmpc.Requirements(PLANTS, lambda _: [build(each) for each in weights])
    expected = [[Oracle(build(each), system).radius for system in SYSTEMS] for each in weights]
    np.testing.assert_allclose(require.loops(None).spectral_radius, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: djmpc.Requirements([]), "surrogates"),
        (lambda: djmpc.Requirements([PLANTS[0], djmpc.plants.four_tank()]), "numbers of inputs"),
        (lambda: djmpc.Requirements(PLANTS, max_radius=1.1), "at most 1"),
        (lambda: djmpc.Requirements(PLANTS, max_sensitivity=0.5), "exceed 1"),
        (lambda: djmpc.Requirements(PLANTS, 0.99), "function that builds"),
        (lambda: djmpc.tune(lambda x, key: x, 1.0, key=KEY, require=0.99), "Requirements"),
        (
            lambda: djmpc.tune(lambda x, key: x, 1.0, key=KEY, require=djmpc.Requirements(PLANTS)),
            "say how to build",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
