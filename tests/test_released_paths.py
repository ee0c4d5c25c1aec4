"""Every import path that a released manual prints. Add to them; never remove one."""

import pkgutil
import subprocess
import sys

import pytest

import djmpc
from djmpc.analysis.diagnosis import Diagnosis

FACTORISATIONS = [
    "cholesky",
    "compress",
    "diagonal",
    "one_at_a_time",
    "pinv",
    "qr",
    "row_norms",
    "solve_lower",
    "solve_square",
    "triangular_factor",
    "truncate",
]
PATHS = [
    "djmpc.conic.chaos:RandomPlan",
    "djmpc.controllers.interface:Controller",
    "djmpc.controllers.interface:StepInfo",
    "djmpc.data.excitation:Excitation",
    "djmpc.design.diagnosis:Diagnosis",
    "djmpc.plants:LinearPlant",
    "djmpc.plants:NonlinearPlant",
    "djmpc.plants:four_tank",
    "djmpc.predictors.interface:Prediction",
    "djmpc.predictors.interface:Predictor",
    "djmpc.predictors.regression:LeastSquaresPredictor",
    "djmpc.solvers.interface:Solution",
    "djmpc.studies.calibration:Calibrated",
    "djmpc.studies.summary:Summary",
    "djmpc.studies.tuning:Tuned",
    *(f"djmpc.linalg:{name}" for name in FACTORISATIONS),
]


@pytest.mark.parametrize("path", PATHS)
def test_the_path_leads_to_the_thing_of_that_name(path):
    assert pkgutil.resolve_name(path).__name__ == path.split(":")[1]


def test_an_old_path_is_there_after_a_plain_import_and_gives_the_same_class():
    assert pkgutil.resolve_name("djmpc.design.diagnosis:Diagnosis") is Diagnosis
    code = "import djmpc; djmpc.design.diagnosis.Diagnosis; djmpc.linalg.cholesky"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_command_line_package_exports_nothing():
    homes = [getattr(getattr(djmpc, name), "__module__", "") for name in djmpc.__all__]
    assert not [home for home in homes if home.startswith("djmpc.app")]
