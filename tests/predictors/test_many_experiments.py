"""Many experiments give the mosaic Hankel matrix, in a program that does not grow with them."""

import copy
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import djmpc
from djmpc.data.hankel import hankel_factor
from djmpc.predictors.rescaled import Rescaled
from tests.helpers import check_gradient, random_system
from tests.literal import Literal, hankel

SIZES = {"lag": 2, "horizon": 3}
WEIGHTS = {"lambda_alpha": 0.3, "lambda_sigma": 2.0}
SYSTEM = random_system(np.random.default_rng(0), n=2, m=1, p=2)
PAST, _ = SYSTEM.log(np.random.default_rng(1), 5)
REFERENCE = djmpc.Reference(0.1, [0.5, -0.2])
COST = djmpc.QuadraticCost(2.0, 0.1)

PREDICTORS = {
    "robust": lambda data: djmpc.RobustHankel(data, affine=True, **SIZES, **WEIGHTS),
    "deepc": lambda data: djmpc.DeePC(data, **SIZES, **WEIGHTS),
    "gamma": lambda data: djmpc.GammaDDPC(data, beta_2=0.3, beta_3=2.0, **SIZES),
    "fce": lambda data: djmpc.FinalControlError(data, **SIZES),
    "increments": lambda data: djmpc.Increments(data, **SIZES),
    "stochastic": lambda data: djmpc.StochasticHankel(data, **SIZES),
    "rescaled": lambda data: Rescaled(djmpc.SPC(data, **SIZES), 1.0, 2.0),
    "arx": lambda data: djmpc.ARX(np.tri(2, k=-1)[:, :, None] * np.ones(3), data=data),
}


def experiments(count):
    rng = np.random.default_rng(2)
    return [SYSTEM.log(rng, 5 + number % 3, noise=0.1)[0] for number in range(count)]


def mosaic(logs, depth):
    return np.hstack([np.vstack([hankel(log.u, depth), hankel(log.y, depth)]) for log in logs])


def equations(jaxpr):
    inner = [program for item in jaxpr.eqns for program in jaxprs_in_params(item.params)]
    return len(jaxpr.eqns) + sum(map(equations, inner))


def program_size(function, argument):
    """Return the numbers of arguments and of equations."""
    jaxpr = eqx.filter_make_jaxpr(function)(argument)[0].jaxpr
    return len(jaxpr.invars), equations(jaxpr)


def everything(controller):
    u, _, _ = controller.step(controller.init(PAST), REFERENCE)
    return u.sum() + controller.plan(PAST, REFERENCE).u.sum()


@pytest.mark.parametrize("name", PREDICTORS)
def test_the_program_does_not_grow(name):
    controllers = [djmpc.MPC(PREDICTORS[name](experiments(count)), COST) for count in (40, 150)]
    assert len({program_size(everything, controller) for controller in controllers}) == 1


def test_nor_does_that_of_a_lifted_predictor():
    lifting = djmpc.liftings.hammerstein(lambda u: u)
    sizes = {
        program_size(lambda p: p.fit(), djmpc.LiftedHankel(experiments(count), lifting, **SIZES))
        for count in (20, 60)
    }
    assert len(sizes) == 1


def test_nor_does_the_gradient_of_a_loop_on_a_page_matrix():
    def cost(log):
        controller = djmpc.MPC(PREDICTORS["robust"](log.pages(5)), COST)
        return djmpc.simulate(SYSTEM.plant, controller, REFERENCE, steps=3).y.sum()

    logs = [SYSTEM.log(np.random.default_rng(3), samples)[0] for samples in (402, 1002)]
    assert len({program_size(jax.grad(cost), log) for log in logs}) == 1


@pytest.mark.parametrize("count", [6, 20])
def test_equals_the_literal_problem(count):
    logs = experiments(count)
    plan = djmpc.MPC(PREDICTORS["robust"](logs), COST).plan(PAST, REFERENCE)
    problem = Literal(PAST, **SIZES).tracking(2.0, 0.1, 0.1, np.array([0.5, -0.2]))
    problem.robust(logs, **WEIGHTS, affine=True).assert_equals(plan)


def test_no_difference_spans_two_experiments():
    logs = experiments(20)
    changes = [djmpc.Trajectory(np.diff(log.u, axis=0), np.diff(log.y, axis=0)) for log in logs]
    found = djmpc.hankel(djmpc.Increments(logs, **SIZES).inner.data, 4)
    np.testing.assert_array_equal(found, mosaic(changes, 4))


def test_more_columns_than_one_block():
    rng = np.random.default_rng(4)
    signals = [rng.normal(size=(length, 2)) for length in (2500, 3, 40, 1900)]
    H = np.hstack([hankel(signal, 3) for signal in signals])
    factor = hankel_factor([[signal] for signal in signals], 3, affine=False)
    np.testing.assert_allclose(factor @ factor.T, H @ H.T, atol=1e-9)
    report = djmpc.excitation([djmpc.Trajectory(signal, signal) for signal in signals], 3)
    assert report.smallest_singular_value == pytest.approx(np.linalg.svd(H, compute_uv=False)[-1])


def test_a_page_matrix_uses_each_sample_once():
    log, _ = SYSTEM.log(np.random.default_rng(5), 103, noise=0.1)
    expected = np.hstack([log.u[:100].reshape(20, -1), log.y[:100].reshape(20, -1)]).T
    np.testing.assert_array_equal(djmpc.hankel(log.pages(5), 5), expected)
    with pytest.raises(ValueError, match="needs 104 samples"):
        log.pages(104)

    def cost(signals):
        pages = djmpc.Trajectory(**signals).pages(5)
        return djmpc.MPC(PREDICTORS["robust"](pages), COST).plan(PAST, REFERENCE).cost

    check_gradient(cost, {"u": log.u, "y": log.y}, np.random.default_rng(0), forward=False)


def test_the_data_are_still_a_tuple_of_the_experiments(tmp_path):
    logs = tuple(experiments(20))
    controller = djmpc.MPC(djmpc.SPC(list(logs), **SIZES), COST)
    data = controller.predictor.data
    djmpc.save(controller, tmp_path / "many.djmpc")
    loaded = djmpc.load(tmp_path / "many.djmpc").predictor.logged()
    assert isinstance(data, tuple)
    for same in (data, loaded, copy.deepcopy(data), pickle.loads(pickle.dumps(data))):
        assert same == logs
    assert data != logs[::-1]
    assert (data[-1], data[3:9:2], tuple(reversed(data))) == (logs[-1], logs[3:9:2], logs[::-1])
    assert (data + logs[:1], logs[:1] + data) == (logs + logs[:1], logs[:1] + logs)


def test_experiments_keep_their_own_sample_times():
    logs = [djmpc.Trajectory(log.u, log.y, dt=1 + i) for i, log in enumerate(experiments(20))]
    assert [log.dt for log in djmpc.SPC(logs, **SIZES).data] == list(range(1, 21))


@pytest.mark.parametrize("count", [6, 20])
def test_a_state_notices_a_changed_experiment(count):
    logs = experiments(count)
    controller = djmpc.MPC(PREDICTORS["robust"](logs), COST)
    logs[4] = djmpc.Trajectory(logs[4].u, logs[4].y + 0.01)
    changed = controller.replace(predictor=PREDICTORS["robust"](logs))
    u, _, _ = changed.step(controller.init(PAST), REFERENCE)
    np.testing.assert_allclose(u, changed.plan(PAST, REFERENCE).u[0], atol=1e-10)
