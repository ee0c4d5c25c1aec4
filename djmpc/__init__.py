"""Differentiable data-driven model predictive control in JAX."""

from importlib.metadata import version

from djmpc import plants
from djmpc.controllers.mpc import MPC
from djmpc.controllers.plan import Plan
from djmpc.controllers.realtime import RealTime
from djmpc.data import signals
from djmpc.data.excitation import excitation
from djmpc.data.hankel import hankel
from djmpc.data.logs import read_log
from djmpc.data.trajectory import Trajectory
from djmpc.plants.noise import BoundedNoise, GaussianNoise
from djmpc.predictors.continuation import simulate_from_data
from djmpc.predictors.nominal import NominalHankel
from djmpc.predictors.robust import RobustHankel
from djmpc.predictors.spc import SPC
from djmpc.predictors.state_space import StateSpace
from djmpc.predictors.validation import prediction_fit
from djmpc.problem.constraints import InputBounds, OutputBounds
from djmpc.problem.costs import QuadraticCost
from djmpc.problem.reference import Reference
from djmpc.problem.terminal import TerminalEquality
from djmpc.solvers.active_set import ActiveSet
from djmpc.solvers.osqp import OSQP
from djmpc.solvers.solve import solve_qp
from djmpc.status import Status
from djmpc.studies import domains, objectives
from djmpc.studies.monte_carlo import monte_carlo, sweep
from djmpc.studies.run import Run
from djmpc.studies.simulation import record, simulate
from djmpc.studies.tuning import tune

__all__ = [
    "MPC",
    "OSQP",
    "SPC",
    "ActiveSet",
    "BoundedNoise",
    "GaussianNoise",
    "InputBounds",
    "NominalHankel",
    "OutputBounds",
    "Plan",
    "QuadraticCost",
    "RealTime",
    "Reference",
    "RobustHankel",
    "Run",
    "StateSpace",
    "Status",
    "TerminalEquality",
    "Trajectory",
    "domains",
    "excitation",
    "hankel",
    "monte_carlo",
    "objectives",
    "plants",
    "prediction_fit",
    "read_log",
    "record",
    "signals",
    "simulate",
    "simulate_from_data",
    "solve_qp",
    "sweep",
    "tune",
]

__version__ = version("djmpc")
