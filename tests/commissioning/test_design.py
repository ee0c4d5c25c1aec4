"""`design_controller`, judged on the plants that made the logs."""

import numpy as np
import pytest

import djmpc
from djmpc.commissioning.draft import Draft
from djmpc.commissioning.loops import Forecast, Law, Loop, loop_radius, over_frequency
from djmpc.commissioning.tuning import _LOAD, _SAMPLES, expected_cost, tune_draft
from djmpc.identification.one_step import OneStep
from tests.processes import Process

PIPE = Process([(2.0, 0.85, 30)])
WIDE = {"input_min": -3, "input_max": 3}


@pytest.fixture(scope="module")
def pipe_design():
    return djmpc.design_controller(PIPE.log(800), setpoint=1.0, **WIDE)


def law_of(design):
    draft = Draft.of(design.task, design.model, design.responses, None)
    forecast = Forecast.of(draft, design.tuning.settings)
    return draft, Law.of(draft, forecast, design.tuning.settings.move)


def test_a_long_dead_time_gets_a_fast_loop_without_offset(pipe_design):
    assert pipe_design.ok
    _, y = PIPE.run(pipe_design.controller, 1.0, steps=500, load=0.5)
    assert np.abs(y[45:250] - 1).max() < 0.05
    assert np.abs(y[-20:] - 1).max() < 1e-3


def test_the_radius_and_the_margins_are_those_of_the_loop_on_the_model(pipe_design):
    A, B, C, D = OneStep.of(pipe_design.model.predictor).matrices()
    tuning = pipe_design.tuning

    def radius(gain):
        plant = djmpc.plants.LinearPlant(A, gain * B, C, gain * D)
        return float(djmpc.closed_loop(pipe_design.controller, plant).spectral_radius)

    # Far inside the circle, the poles of a long window are mostly rounding.
    near_margin = 0.98 * tuning.margins.gain_up
    plant = pipe_design.model.coefficients * [near_margin, 1]
    assert loop_radius(law_of(pipe_design)[1], plant) == pytest.approx(
        radius(near_margin), abs=1e-8
    )
    assert radius(near_margin) < 1 < radius(1.02 * tuning.margins.gain_up)


def test_the_cost_that_tunes_is_that_of_a_simulation(pipe_design):
    design = pipe_design
    draft, law = law_of(design)
    plant = design.model.coefficients
    found = expected_cost(draft, law, Loop(over_frequency(law.coefficients), over_frequency(plant)))

    def cost(setpoint=0.0, load=0.0, impulse=0.0):
        signals = np.zeros((len(law.coefficients), 2))  # The newest first.
        total = 0.0
        for k in range(1500):
            signals = np.vstack([np.zeros(2), signals[:-1]])
            signals[0, 0] = (
                np.sum(law.coefficients[:, 0] * signals) + law.of_setpoint[0, 0] * setpoint
            )
            of_load = load * plant[: k + 1, 0, 0].sum()
            signals[0, 1] = np.sum(plant[:, 0] * signals[: len(plant)]) + of_load
            total += (signals[0, 1] - setpoint) ** 2 + 0.1 * (signals[0, 0] - signals[1, 0]) ** 2
            signals[0, 1] += impulse * (k == 0)
        return total

    noise = design.model.noise[0] / design.task.standard.y_spread[0]
    simulated = cost(setpoint=1.0) + cost(load=_LOAD) + _SAMPLES * cost(impulse=noise)
    assert found == pytest.approx(simulated, rel=0.06)  # The steps in its formula fade slowly.
    assert 0 < design.tuning.rate < 1


def test_rate_limits_ranges_preferences_and_disturbances_hold_on_the_plant():
    process = Process(
        [(1.0, 0.7, 1), (0.8, 0.6, 0), (0.5, 0.7, 2), (0.5, 0.7, 1)],
        [(1.0, 0.6, 0), (0.0, 0.6, 0), (-1.0, 0.7, 1), (0.0, 0.7, 0)],
    )
    design = djmpc.design_controller(
        process.log(700),
        setpoint=[1.5],
        output_max=[np.inf, -0.3],
        range_only=[1],
        rate_limit=0.1,
        prefer={1: -0.4},
        disturbances=[3],
        lag=8,
        horizon=20,
        **WIDE,
    )
    assert design.ok, design.verdict
    u, y = process.run(design.controller, [1.5, 9.0], steps=600, load=0.2, disturbance=0.3)
    assert np.abs(np.diff(u[:, :3], axis=0)).max() <= 0.1 + 1e-9
    assert u[-1, [1, 3]] == pytest.approx([-0.4, 0.3], abs=0.02)
    assert y[-1, 0] == pytest.approx(1.5, abs=2e-3)
    assert y[-1, 1] < -0.3 + 2e-3


def test_priorities_share_out_setpoints_that_cannot_all_be_met():
    process = Process([(1.0, 0.7, 0)], [(1.0, 0.7, 0)])
    design = djmpc.design_controller(
        process.log(400), setpoint=[1, 0], priority=[9, 1], lag=6, horizon=15, **WIDE
    )
    assert not design.ok
    assert "more setpoints than inputs" in design.verdict
    _, y = process.run(design.controller, [1.0, 0.0], steps=100)
    assert y[-1] == pytest.approx(0.9, abs=0.02)


def test_a_setpoint_out_of_reach_names_the_input_at_its_limit():
    design = djmpc.design_controller(
        Process([(1.0, 0.7, 0)]).log(300), setpoint=2, lag=4, horizon=9
    )
    assert not design.ok
    assert design.trial.saturated_inputs == [0]
    assert design.trial.final_errors == pytest.approx(1, abs=0.05)
    assert "within the inputs' reach" in design.verdict
    assert "outside the logged range" in design.verdict


@pytest.mark.parametrize("amplitude", [1e-3, 1e-2], ids=["unseen", "barely seen"])
def test_an_input_that_hardly_moved_is_named_with_a_test_that_shows_it(amplitude):
    process = Process([(1.0, 0.8, 2), (1.0, 0.8, 5)])
    log = process.log(500, amplitude=np.array([1, amplitude]))
    design = djmpc.design_controller(log, **WIDE)
    assert (design.ok, design.controller) == (False, None)
    (test,) = design.tests
    assert test.input == 1
    assert f"step {design.task.input_names[1]} by ±" in design.verdict
    advised = process.log(test.samples, amplitude=np.array([1, test.amplitude]))
    gain = djmpc.identify(advised).predictor.coefficients.sum(axis=0)[0]
    assert gain[1] / (1 - gain[2]) == pytest.approx(1, rel=0.05)


def test_an_integrator_behind_a_long_dead_time_gets_its_margin():
    level = Process([(0.003, 1.0, 75)])
    design = djmpc.design_controller(level.log(3000, noise=0.01), setpoint=0.3, **WIDE)
    assert design.ok
    A, B, C = level.matrices()
    for gain in 0.85, 1.2:
        plant = djmpc.plants.LinearPlant(A, gain * B, C)
        assert djmpc.closed_loop(design.controller, plant).spectral_radius < 1


@pytest.mark.parametrize(("gain", "approved"), [(1, True), (-1, False)])
def test_a_zero_too_slow_for_the_log_is_no_instability_but_a_wrong_sign_is(
    pipe_design, gain, approved
):
    design = pipe_design
    draft, _ = law_of(design)
    model = design.model.coefficients
    # As drift leaves it: a pole just inside the circle, and a zero just outside.
    inputs = np.convolve(gain * model[:, 0, 0], [1, -1.0005])
    outputs = -np.convolve(np.eye(1, len(model))[0] - model[:, 0, 1], [1, -0.9995])
    outputs[0] = 0
    surrogates = np.stack(
        [np.pad(model, ((0, 1), (0, 0), (0, 0))), np.c_[inputs, outputs][:, None]]
    )
    assert tune_draft(draft, surrogates).robust == approved


def test_a_short_log_of_inputs_that_act_alike_is_refused():
    alike = Process([(1.0, 0.95, 2), (0.97, 0.95, 2)], [(1.0, 0.95, 2), (1.03, 0.95, 2)])
    design = djmpc.design_controller(alike.log(160), **WIDE)
    assert (design.ok, design.controller) == (False, None)
    assert "too short to tell the inputs' effects apart" in design.verdict
    assert [test.input for test in design.tests] == [0, 1]


def test_a_log_that_shows_only_its_controller_is_refused():
    log = Process([(0.1, 1.0, 3)]).log_under_feedback(600, gain=1.0, setpoint_steps=0)
    design = djmpc.design_controller(log)
    assert (design.ok, design.controller) == (False, None)
    assert "only followed the outputs" in design.verdict


def test_a_horizon_within_the_dead_time_is_blamed():
    design = djmpc.design_controller(PIPE.log(800), horizon=20)
    assert (design.ok, design.controller) == (False, None)
    assert "horizon of 20 samples ends within the dead time of 30" in design.verdict


@pytest.mark.parametrize(
    ("goals", "message"),
    [
        ({"setpoint": [1, 2, 3]}, "has 3 values"),
        ({"setpoint": np.nan}, "holds NaN"),
        ({"setpoint": np.inf}, "must be finite"),
        ({"effort": 0}, "must be positive"),
        ({"rate_limit": -1}, "must be positive"),
        ({"priority": [1, 0]}, "use range_only"),
        ({"input_min": 5}, "is above the upper"),
        ({"range_only": [1]}, "has none"),
        ({"range_only": [0, 1]}, "Leave at least one"),
        ({"range_only": ["level"]}, "names 'level'"),
        ({"prefer": {0: 0.0}}, "0 are spare"),
        ({"prefer": {0: 9.0}, "range_only": [1], "output_max": 1}, "within its limits"),
        ({"disturbances": [2]}, "names 2"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_a_bad_goal_is_refused_before_any_work(goals, message):
    log = Process([(1.0, 0.7, 0)] * 2, [(1.0, 0.7, 0)] * 2).log(100)
    with pytest.raises(ValueError, match=message):
        djmpc.design_controller(log, **goals)
