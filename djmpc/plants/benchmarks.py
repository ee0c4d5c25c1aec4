"""Linear benchmark plants from the literature on data-driven control."""

import numpy as np
from scipy.linalg import expm

from djmpc.plants.linear import LinearPlant


def four_tank() -> LinearPlant:
    """The linearised four-tank of Berberich, Köhler, Müller and Allgöwer (2021).

    Two pumps and two measured levels. The values are those of direct-data-driven-mpc 1.3.1.
    """
    A = [[0.921, 0, 0.041, 0], [0, 0.918, 0, 0.033], [0, 0, 0.924, 0], [0, 0, 0, 0.937]]
    B = [[0.017, 0.001], [0.001, 0.023], [0, 0.061], [0.072, 0]]
    C = np.eye(2, 4)
    return LinearPlant(A, B, C)


def boeing_747() -> LinearPlant:
    """Longitudinal flight of a Boeing 747, sampled at 0.1 s with a zero-order hold.

    Two inputs; the outputs are the airspeed and the climb rate. The values are those of the
    scripts of Verheijen, Breschi and Lazar (2023).
    """
    A = [
        [-0.003, 0.039, 0, -0.322],
        [-0.065, -0.319, 7.74, 0],
        [0.02, -0.101, -0.429, 0],
        [0, 0, 1, 0],
    ]
    B = [[0.01, 1], [-0.18, -0.04], [-1.16, 0.598], [0, 0]]
    C = [[1, 0, 0, 0], [0, -1, 0, 7.74]]
    sample_time = 0.1
    with_constant_inputs = np.vstack([np.hstack([A, B]), np.zeros((2, 6))])
    held = expm(sample_time * with_constant_inputs)
    return LinearPlant(A=held[:4, :4], B=held[:4, 4:], C=C)


def flexible_transmission() -> LinearPlant:
    """Landau's flexible transmission: one input, one output, two lightly damped modes.

    (0.28261 z + 0.50666) / (z⁴ - 1.41833 z³ + 1.58939 z² - 1.31608 z + 0.88642), as in the
    scripts of the authors of γ-DDPC.
    """
    A = np.vstack([[1.41833, -1.58939, 1.31608, -0.88642], np.eye(3, 4)])
    B = np.eye(4, 1)
    C = [[0, 0, 0.28261, 0.50666]]
    return LinearPlant(A, B, C)
