"""`identify` and the step responses, against the plants that made the logs."""

import numpy as np
import pytest
from scipy import signal, stats

import djmpc
from djmpc.identification.responses import StepResponses
from djmpc.identification.shrinkage import Moments, Prior, Shape, _Remainder, posterior
from tests.processes import Process


def responses_of(log):
    model = djmpc.identify(log)
    surrogates = model.surrogates(16, np.random.default_rng(0))
    spread = model.standard.spread
    return model, StepResponses.of(surrogates, len(log)), spread[log.u.shape[1] :, None] / spread


@pytest.mark.parametrize("seed", range(3))
def test_gains_dead_times_and_settling_times_of_random_plants(seed):
    rng = np.random.default_rng(seed)
    entries = [
        (rng.choice([-1, 1]) * rng.uniform(1, 2), rng.uniform(0.7, 0.93), rng.integers(0, 81))
        for _ in range(2)
    ]
    model, responses, scales = responses_of(Process(entries).log(1500, seed=seed))
    assert not model.feedback.present.any()
    for j, (gain, pole, dead_time) in enumerate(entries):
        response = responses.table[0][j]
        assert response.behaviour == "settles"
        assert response.dead_time == dead_time
        assert response.gain * scales[0, j] == pytest.approx(gain, rel=0.02)
        assert abs(response.gain - gain / scales[0, j]) < 4 * response.gain_uncertainty
        settling = dead_time + np.log(0.05) / np.log(pole)
        assert response.settling_time == pytest.approx(settling, abs=4)


@pytest.mark.parametrize(("pole", "behaviour"), [(1.0, "integrates"), (1.02, "unstable")])
def test_a_plant_that_needs_feedback_is_found_from_a_log_under_feedback(pole, behaviour):
    log = Process([(0.1, pole, 3)]).log_under_feedback(1200, gain=1.0)
    model, responses, scales = responses_of(log)
    assert model.feedback.present.all()
    assert not model.feedback.total.any()
    assert (responses.table[0][0].behaviour, responses.table[0][0].dead_time) == (behaviour, 3)
    assert responses.growth == pytest.approx(pole, abs=0.003)
    if pole == 1:
        assert responses.table[0][0].gain * scales[0, 0] == pytest.approx(0.1, rel=0.15)


def test_an_input_without_effect_is_not_seen():
    _, responses, _ = responses_of(Process([(1.0, 0.8, 2), (0.0, 0.8, 2)]).log(600))
    assert [response.behaviour for response in responses.table[0]] == ["settles", "none"]


def test_feedthrough_and_offsets_in_several_noise_free_experiments():
    process = Process([(1.0, 0.8, 0)])
    logs = [process.log(150, noise=0, seed=seed) for seed in range(3)]
    logs = [djmpc.Trajectory(1e3 * log.u + 5e4, 1e-2 * (log.y + 0.5 * log.u) - 3) for log in logs]
    predictor = djmpc.Segmented(djmpc.identify(logs[:2]).predictor, horizon=20)
    predicted = predictor.predict(logs[2][:100], logs[2].u[100:120])
    np.testing.assert_allclose(predicted, logs[2].y[100:120], atol=1e-6)


def test_the_posterior_and_the_evidence_are_those_of_the_gaussian_model():
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(40, 2))
    signals[2:, 1] += signals[:-2, 0]
    moments = Moments.of([signals], lag=4)
    rows = np.hstack([signals[4 - age : 40 - age, [c]] for c in range(2) for age in range(5)])
    rows -= rows.mean(axis=0)
    own = Prior(1, Shape(5, 1, 10), 0.1)

    def literal(of_input):
        roots = [prior.root(5) for prior in (of_input, own)]
        covariance = np.block(
            [[roots[0] @ roots[0].T, np.zeros((5, 5))], [np.zeros((5, 5)), roots[1] @ roots[1].T]]
        )
        of_outputs = rows @ covariance @ rows.T + np.eye(36)
        weights = np.linalg.solve(of_outputs, rows[:, 5])
        variance = weights @ rows[:, 5] / 36
        evidence = stats.multivariate_normal(cov=variance * of_outputs).logpdf(rows[:, 5])
        return covariance @ rows.T @ weights, evidence

    shape = Shape(2, 0.1, 1000)
    best = _Remainder.of(moments, {1: own}, channel=0, output=1).best([1, 2, 3], [shape])
    mean, evidence = literal(best)
    np.testing.assert_allclose(posterior(moments, {0: best, 1: own}, 1).mean, mean, atol=1e-9)
    rivals = [Prior(delay, shape, size) for delay in (1, 2, 3) for size in (1e-3, 1e-2, 1, 100)]
    assert evidence >= max(literal(rival)[1] for rival in rivals) - 1e-9


def test_too_few_samples_are_refused():
    with pytest.raises(ValueError, match="Record more, or shorten the lag"):
        djmpc.identify(Process([(1.0, 0.8, 0)]).log(60), lag=50)


@pytest.mark.parametrize("entry", [0, 1])
def test_a_load_that_drifted_is_found_at_its_input(entry):
    process = Process([(1.0, 0.8, 12), (0.5, 0.7, 3)], [(-0.4, 0.8, 2), (1.0, 0.9, 6)])
    log = process.log(1500)
    steps = 0.02 * np.random.default_rng(1).normal(size=1500)
    load = np.outer(signal.lfilter([1], [1, -0.99], steps), np.eye(2)[entry])
    loads = djmpc.identify(djmpc.Trajectory(log.u, log.y + process.outputs(load))).loads
    assert loads[entry] == pytest.approx(0.02, rel=0.25)
    assert loads[1 - entry] < 0.005
