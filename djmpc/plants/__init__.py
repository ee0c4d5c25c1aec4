"""Plants to record data from and to close the loop on."""

from djmpc.plants.benchmarks import boeing_747, flexible_transmission, four_tank
from djmpc.plants.interface import NonlinearPlant
from djmpc.plants.linear import LinearPlant
from djmpc.plants.nonlinear import (
    hammerstein,
    nonlinear_four_tank,
    stirred_tank_reactor,
    unbalanced_disk,
)

__all__ = [
    "LinearPlant",
    "NonlinearPlant",
    "boeing_747",
    "flexible_transmission",
    "four_tank",
    "hammerstein",
    "nonlinear_four_tank",
    "stirred_tank_reactor",
    "unbalanced_disk",
]
