"""What a predictor, a cost or a constraint of your own is made of, and `check` to test it."""

from djmpc.parts.contract import check
from djmpc.predictors.from_data import DataPredictor
from djmpc.predictors.interface import Prediction, Predictor, Sizes
from djmpc.problem.constraints import Bounds
from djmpc.problem.parts import Constraint, Cost, Product, Range, Terms

__all__ = [
    "Bounds",
    "Constraint",
    "Cost",
    "DataPredictor",
    "Prediction",
    "Predictor",
    "Product",
    "Range",
    "Sizes",
    "Terms",
    "check",
]
