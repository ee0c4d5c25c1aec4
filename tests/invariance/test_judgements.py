"""What is read from a log, and what is chosen by trial, is the same in any units."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc.identification.order import estimate_order
from tests.invariance.designs import HORIZON, Case, check_figures

both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
CASE = Case.drawn(1, m=3, p=2)
Y_SPREAD = CASE.spread[3:]
KEY = jax.random.key(0)


@both_precisions
@pytest.mark.parametrize("noise", [0.0, 0.005])
def test_the_order(noise, dtype):
    log = CASE.measured(noise).log

    def estimate(units):
        return estimate_order(units.log(log))._asdict()

    assert check_figures(estimate, log, dtype) == {"order": 2, "lag": 1, "exact": noise == 0}


@both_precisions
def test_the_diagnosis(dtype):
    def judge(units):
        controller = CASE.template(units)
        right = CASE.reference(units, 0.5)
        wrong = djmpc.Reference(right.u, right.y + units.dy(0.2 * Y_SPREAD))
        report = djmpc.diagnose(controller, right)
        return {
            "ok": np.array([report.ok, djmpc.diagnose(controller, wrong).ok], float),
            "radius": report.spectral_radius,
            "condition": np.log(report.condition_number),
            "order": [report.order, report.lag],
        }

    assert check_figures(judge, CASE.log, dtype)["ok"].tolist() == [1, 0]


@both_precisions
def test_the_selected_predictor(dtype):
    case = Case.drawn(2, lag=2)

    def select(units):
        # The predictor's ‖σ‖² adds up the outputs, so they share one scale.
        scale = units.y_scale[0]
        units = units._replace(y_scale=np.full(2, scale))
        settings = {"horizon": HORIZON, "Q": units.Q(case.Q), "lags": [1, 2, 3], "affine": True}
        found = djmpc.select_predictor(units.log(case.log), **settings)
        return {
            "lag": found.predictor.lag,
            "errors": list(found.errors.values()),
            "alpha": np.log(float(found.predictor.lambda_alpha) / units.cost),
            "sigma": np.log(float(found.predictor.lambda_sigma) / units.cost * scale**2),
        }

    assert check_figures(select, case.log, dtype)["lag"] == 2


class Planned(eqx.Module):
    """An experiment whose outputs are those of one plan, with uniform noise."""

    past: djmpc.Trajectory
    reference: djmpc.Reference
    noise: jax.Array

    def __call__(self, controller, key):
        y = controller.plan(self.past, self.reference).y
        # The same draws in either precision.
        draws = jax.random.uniform(key, y.shape, np.float32, -1, 1)
        return SimpleNamespace(y=y + self.noise[None] * draws)


@both_precisions
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_the_calibrated_margin(noise, dtype):
    """Without noise the outputs meet their bound exactly, and only rounding passes it."""
    case = Case.drawn(1).measured(0.0)
    rest = djmpc.Trajectory(np.zeros((1, 1)), np.zeros((1, 2)))

    def calibrate(units):
        reference = case.reference(units, 3)
        template = case.template(units)
        _, outputs = template.constraints
        experiment = Planned(units.log(rest), reference, jnp.asarray(units.dy(noise)))
        controller = template.replace(constraints=[outputs])
        found = djmpc.calibrate(controller, experiment, risk=0.3, runs=32, key=KEY)
        return {"margin": found.margin / units.dy(case.spread[1:])}

    found = check_figures(calibrate, case.log, dtype)
    assert noise / 4 <= np.max(found["margin"] * case.spread[1:]) < 1.5 * noise + 1e-6


def test_the_commissioned_controller():
    case = Case.drawn(3, m=1, p=2, samples=120)
    y_spread = case.spread[1:]
    log = case.measured(0.02).log

    def commission(units):
        limit = units.y(0.2 * y_spread)
        goals = {"setpoint": units.y(y_spread), "output_max": limit}
        design = djmpc.design_controller(units.log(log), horizon=3, lag=2, **goals)
        assert design.trial.failed_solves == 0
        return {
            "fit": design.inspection.best.fit,
            "settings": np.array(design.tuning.settings),
            "margins": np.array(design.tuning.margins),
            "u": units.plain_u(design.trial.u) / case.spread[:1],
            "y": units.plain_y(design.trial.y) / y_spread,
        }

    check_figures(commission, log, np.float64)


@both_precisions
@pytest.mark.parametrize("logged", [True, False])
def test_the_figures_of_a_closed_loop(logged, dtype):
    def analyse(units):
        plant = CASE.system.in_units(units.u_scale, units.y_scale).plant
        predictor = djmpc.SPC(units.log(CASE.log), lag=1, horizon=HORIZON)
        if not logged:
            predictor = djmpc.StateSpace(plant, lag=1, horizon=HORIZON)
        controller = djmpc.MPC(djmpc.OffsetFree(predictor, 0.1), CASE.cost(units))
        loop = djmpc.closed_loop(controller, plant)
        (model,) = djmpc.surrogates(units.log(CASE.log), count=1, key=KEY)
        return {
            "radius": loop.spectral_radius,
            "on a surrogate": djmpc.closed_loop(controller, model).spectral_radius,
            "offset": loop.offset(djmpc.Reference(y=units.y(1.0))) / units.y_scale,
            "variance": loop.output_variance(units.y_scale**2) / units.y_scale**2,
            "peak": loop.scaled_peak_sensitivity,
            "gains": 1 / (1 + loop.gain_margin),
            "delays": 1 / loop.delay_margin,
        }

    assert check_figures(analyse, CASE.log, dtype, offsets=False)["radius"] < 1
