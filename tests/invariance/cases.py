"""A plant, and a controller of each linear kind for it, written in any `Units`."""

import functools
from typing import NamedTuple

import jax
import numpy as np

import djmpc
from djmpc.predictors.arx import as_coefficients
from tests.helpers import random_system
from tests.units import Units, closed_loop

SIZES = {"lag": 2, "horizon": 6}
NOISE = 0.02
FIRST_ONLY = np.array([0.9, np.inf, np.inf])
"""Room for the outputs that puts the setpoint out of reach."""


class Bench(NamedTuple):
    """Two inputs and three outputs, so that exact data of lag 2 are rank-deficient."""

    system: object
    exact: djmpc.Trajectory
    noisy: djmpc.Trajectory
    u: np.ndarray
    """With `y` an equilibrium that the bounds allow, but not the fastest way to it."""
    y: np.ndarray

    @classmethod
    def drawn(cls, seed, feedthrough=0.5):
        rng = np.random.default_rng(seed)
        system = random_system(rng, feedthrough=feedthrough)
        u = np.array([0.25, -0.2])
        logs = [system.log(rng, 120, noise)[0] for noise in (0.0, NOISE)]
        return cls(system, *jax.tree.map(np.asarray, logs), u, system.steady(u))

    def reference(self, units):
        return djmpc.Reference(units.u(self.u), units.y(self.y))

    def inputs(self, units):
        return djmpc.InputBounds(units.u(-0.3), units.u(0.3))

    def outputs(self, units, room=1.02):
        return djmpc.OutputBounds(units.y(-room * abs(self.y)), units.y(room * abs(self.y)))

    def cost(self, units):
        return djmpc.QuadraticCost(units.Q([1.0, 2.0, 0.5]), units.R(0.1))

    def soft(self, units, **linear):
        return djmpc.Soft(self.outputs(units, room=0.9), units.Q(10.0), **linear)

    def spc(self, units, data=None, **sizes):
        return djmpc.SPC(
            units.log(self.exact if data is None else data), **SIZES | sizes, affine=True
        )

    def mpc(self, units, predictor=None, constraints=None, **options):
        predictor = self.spc(units) if predictor is None else predictor
        constraints = [self.soft(units)] if constraints is None else constraints
        return djmpc.MPC(
            predictor, self.cost(units), constraints=[self.inputs(units), *constraints], **options
        )


class Case(NamedTuple):
    controller: object
    """From a `Bench` and `Units`."""
    noise: float = 0.0
    """On the measurements."""
    draws: dict = {}  # noqa: RUF012
    """Options of `Units.drawn`."""

    def run(self, bench, units):
        controller = self.controller(bench, units)
        return closed_loop(
            controller, bench.reference(units), bench.system, units, noise=self.noise
        )


def _on_noisy_log(kind, weights=lambda units: {}, draws={}):  # noqa: B006
    def controller(bench, units):
        predictor = kind(units.log(bench.noisy), **SIZES, **weights(units), affine=True)
        return bench.mpc(units, predictor)

    return Case(controller, NOISE, draws)


def regularisers(units, sigma_norm=2):
    sigma = 100 / units.y_scale[0] ** sigma_norm
    return {"lambda_alpha": 0.1 * units.cost, "lambda_sigma": sigma * units.cost}


def _robust(bench, units, **sizes):
    log = units.log(bench.noisy)
    return djmpc.RobustHankel(log, **SIZES | sizes, **regularisers(units), affine=True)


def _nominal(bench, units, affine=True):
    predictor = djmpc.NominalHankel(units.log(bench.exact), **SIZES, affine=affine)
    return bench.mpc(units, predictor, [bench.outputs(units, room=1.2)])


def _model(bench, units):
    plant = bench.system.in_units(units.u_scale, units.y_scale).plant
    return bench.mpc(units, djmpc.StateSpace(plant, **SIZES), [bench.outputs(units, room=1.2)])


def _rescaled(bench, units):
    predictor = djmpc.NominalHankel(Units.plain(bench.exact).log(bench.exact), **SIZES)
    centre = np.r_[units.u(0.0), units.y(0.0)]
    return bench.mpc(units, djmpc.Rescaled(predictor, centre, np.r_[units.u_scale, units.y_scale]))


def _equation(bench, units):
    """The least-squares difference equation of the noisy log, converted to the units."""
    with jax.enable_x64(True):
        one_step = djmpc.SPC(bench.noisy, lag=2, horizon=1)
        plain = np.asarray(as_coefficients(one_step.prediction().gain, one_step.sizes))
    coefficients = plain * units.y_scale[:, None] / np.r_[units.u_scale, units.y_scale]
    centre = np.r_[units.u(0.0), units.y(0.0)]
    return djmpc.ARX(coefficients, centre=centre, data=units.log(bench.noisy))


def _noise_model(bench, units):
    sizes = {"noise": units.dy(NOISE), "load": units.du(0.01), "drift": units.dy(0.005)}
    return djmpc.NoiseModel(_equation(bench, units), **sizes, memory=4)


def _chained(one_step):
    def controller(bench, units):
        return bench.mpc(units, djmpc.Segmented(one_step(bench, units), horizon=6))

    return Case(controller, NOISE)


def _increments(bench, units):
    return bench.mpc(units, djmpc.Increments(units.log(bench.noisy), lag=3, horizon=6))


def _terminal_equality(bench, units):
    wide = djmpc.InputBounds(units.u(-1.0), units.u(1.0))
    terminal = djmpc.TerminalEquality()
    return djmpc.MPC(bench.spc(units), bench.cost(units), constraints=wide, terminal=terminal)


def _artificial(bench, units):
    terminal = djmpc.ArtificialEquilibrium(units.Q(10.0), units.R(0.1))
    return bench.mpc(units, constraints=[bench.outputs(units, room=FIRST_ONLY)], terminal=terminal)


def _every_constraint(bench, units, **options):
    row = {"u": [1 / units.u_scale], "y": [np.sign(bench.y) / units.y_scale]}
    level = units.u_offset.sum() + np.sign(bench.y) @ units.y_offset
    constraints = [
        djmpc.RateBounds(units.du(-0.1), units.du(0.1)),
        djmpc.Soft(djmpc.Polytope(**row, upper=level + 0.8 * abs(bench.y).sum()), units.cost),
        bench.soft(units, linear=units.cost / units.y_scale),
    ]
    controller = bench.mpc(units, constraints=constraints, **options)
    return controller.replace(cost=controller.cost + djmpc.InputMoveCost(units.R(0.1)))


def _blocked(bench, units):
    rates = djmpc.RateBounds(units.du(-0.1), units.du(0.1))
    return bench.mpc(units, constraints=[djmpc.MoveBlocks([1, 2, 3]), rates, bench.soft(units)])


def _preferring(bench, units):
    preference = djmpc.PreferredInputs(units.u([0.1, -0.1]), units.R([[1.0, 0.5], [0.5, 2.0]]))
    return bench.mpc(units).replace(cost=bench.cost(units) + preference)


def _economic(bench, units, curved):
    linear = {"u": units.cost * np.array([0.3, -0.2]) / units.u_scale}
    linear["y"] = -units.cost * np.sign(bench.y) / units.y_scale
    if curved:
        H = np.r_[units.R(2.0), units.Q(-1e-3)]
        linear = {
            "u": linear["u"] - 2 * H[:2] * units.u(0.0),
            "y": linear["y"] - 2 * H[2:] * units.y(0.0),
            "H": H,
        }
    return djmpc.MPC(
        bench.spc(units),
        djmpc.EconomicCost(**linear),
        constraints=[bench.inputs(units), bench.soft(units)],
        terminal=djmpc.ArtificialEquilibrium(0.0),
    )


def _filtered(bench, units):
    return djmpc.SafetyFilter(
        bench.spc(units),
        bench.mpc(units, constraints=[]).replace(constraints=()),
        constraints=[bench.inputs(units), bench.outputs(units, room=FIRST_ONLY)],
        terminal=djmpc.ArtificialEquilibrium(0.0),
        weight=units.R(1.0),
    )


def _networked(bench, units):
    trigger = djmpc.EventTrigger(units.dy(0.05), max_interval=3)
    controller = bench.mpc(units, bench.spc(units, bench.noisy))
    return djmpc.NetworkedMPC(controller, trigger=trigger, lost=[0, 0, 0, 1, 1])


def _adaptive(bench, units, **options):
    return djmpc.AdaptiveMPC(bench.mpc(units, _robust(bench, units)), **options)


def _rewarded(bench, units):
    reward = 0.1 * units.cost / units.u_scale[0]
    return _adaptive(bench, units, excitation_reward=reward, excitation_goal=units.du(9.0))


def _sparse(bench, units):
    weights = regularisers(units, sigma_norm=1)
    log = units.log(bench.noisy)[:30]
    predictor = djmpc.SparseHankel(log, lag=1, horizon=2, sigma_norm=1, affine=True, **weights)
    return bench.mpc(units, predictor, [])


def _explicit(bench, units):
    upper = djmpc.OutputBounds(-np.inf, units.y(FIRST_ONLY * abs(bench.y)))
    return djmpc.ExplicitMPC(bench.mpc(units, bench.spc(units, lag=1, horizon=2), [upper]))


ALIKE = {"alike": True}
LINEAR = {"offsets": False}
CASES = {
    "SPC on exact data": Case(Bench.mpc, NOISE),
    "NominalHankel": Case(_nominal),
    "NominalHankel, linear": Case(functools.partial(_nominal, affine=False), draws=LINEAR),
    "StateSpace": Case(_model, draws=LINEAR),
    "Rescaled": Case(_rescaled),
    "SPC": _on_noisy_log(djmpc.SPC),
    "StochasticHankel": _on_noisy_log(djmpc.StochasticHankel),
    "FinalControlError": _on_noisy_log(djmpc.FinalControlError),
    "SignalMatrix": _on_noisy_log(djmpc.SignalMatrix, lambda units: {"noise_std": units.dy(NOISE)}),
    "ProjectedHankel": _on_noisy_log(
        djmpc.ProjectedHankel, lambda units: {"lambda_alpha": units.cost}
    ),
    "GammaDDPC": _on_noisy_log(
        djmpc.GammaDDPC, lambda units: {"beta_2": units.cost, "beta_3": units.cost, "causal": True}
    ),
    "RobustHankel": _on_noisy_log(djmpc.RobustHankel, regularisers, ALIKE),
    "DeePC": _on_noisy_log(djmpc.DeePC, regularisers, ALIKE),
    "SparseHankel": Case(_sparse, NOISE, ALIKE),
    "Segmented": Case(
        lambda bench, units: bench.mpc(
            units, djmpc.Segmented(_robust(bench, units, horizon=2), horizon=6)
        ),
        NOISE,
        ALIKE,
    ),
    "OffsetFree": Case(
        lambda bench, units: bench.mpc(units, djmpc.OffsetFree(bench.spc(units, bench.noisy), 0.1)),
        NOISE,
    ),
    "ARX": _chained(_equation),
    "NoiseModel": _chained(_noise_model),
    "Increments": Case(_increments, NOISE),
    "TerminalEquality": Case(_terminal_equality),
    "ArtificialEquilibrium": Case(_artificial),
    "every constraint": Case(functools.partial(_every_constraint, steps_per_solve=2)),
    "OSQP": Case(functools.partial(_every_constraint, solver=djmpc.OSQP())),
    "Proximal": Case(functools.partial(_every_constraint, solver=djmpc.Proximal())),
    "MoveBlocks": Case(_blocked),
    "PreferredInputs": Case(_preferring),
    "linear cost": Case(functools.partial(_economic, curved=False)),
    "indefinite cost": Case(functools.partial(_economic, curved=True)),
    "SafetyFilter": Case(_filtered),
    "ExplicitMPC": Case(_explicit),
    "NetworkedMPC": Case(_networked, NOISE),
    "AdaptiveMPC": Case(functools.partial(_adaptive, remember_alpha=True), NOISE, ALIKE),
    "AdaptiveMPC, rewarded": Case(_rewarded, NOISE, ALIKE | LINEAR),
}
