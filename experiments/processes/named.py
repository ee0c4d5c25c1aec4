"""Eleven plants from the literature, each with a log as an engineer would take it.

The models follow the sources named, but most values were not checked against those sources' text.
"""

import numpy as np

from processes.case import Case
from processes.models import Entry, Linear, Nonlinear, lag, quadruple_tank, van_de_vusse
from processes.plant_tests import binary, manual, under_pi

_WOOD_BERRY = [
    [lag(12.8, 16.7, 1), lag(-18.9, 21, 3), lag(3.8, 14.9, 8.1)],
    [lag(6.6, 10.9, 7), lag(-19.4, 14.4, 3), lag(4.9, 13.2, 3.4)],
]
_SHELL = [
    [lag(4.05, 50, 27), lag(1.77, 60, 28), lag(5.88, 50, 27), lag(1.20, 45, 27)],
    [lag(5.39, 50, 18), lag(5.72, 60, 14), lag(6.90, 40, 15), lag(1.52, 25, 15)],
    [lag(4.38, 33, 20), lag(4.42, 44, 22), lag(7.20, 19, 0), lag(1.14, 27, 0)],
]
_OVEN = Entry([2.0], np.polymul([200, 1], [20, 1]), 2)

# fmt: off
CASES = {
    # Wood and Berry (1973), in minutes: reflux and steam set two compositions. The load is feed.
    "wood_berry": Case(
        Linear(1, [1.95, 1.71], [96, 2], _WOOD_BERRY), manual(0.05, 70), 1200, noise=0.03,
        bounds=(1.5, 2.2), change=(0.5, 0), load=0.1, steps=400, horizon=80, drift=(0.02, 60)),
    # The Shell heavy-oil fractionator (Prett and Morari, 1987), in minutes.
    "shell": Case(
        Linear(2, [0] * 3, [0] * 3, _SHELL), binary(0.1, 30), 1500, noise=0.02,
        bounds=(-0.5, 0.5), change=(0.3, 0.3, 0.2), load=0.3, steps=500, horizon=90,
        drift=(0.05, 100)),
    # The same with three inputs for the two end points, from step tests.
    "shell_2x3": Case(
        Linear(4, [0] * 3, [0] * 2, _SHELL[:2]), manual(0.1, 40), 1000, noise=0.01,
        bounds=(-0.5, 0.5), change=(0.2, 0.1), load=0.3, steps=300, horizon=60, drift=(0.02, 50)),
    # A column's base level (Chien and Fruehauf, 1990), in minutes: an integrator.
    "level": Case(
        Linear(1, [50], [50], [[Entry([0.2], [1, 0], 7.4)]]), under_pi(10, 150, 0.25, 70),
        1440, noise=0.2, bounds=(40, 60), change=(5,), load=1, steps=400, horizon=80, quantum=0.1,
        drift=(0.1, 60)),
    # A tank behind a long pipe (Ingimundarson and Hägglund, 2001): 31 samples of dead time.
    "dead_time": Case(
        Linear(3, [50], [60], [[lag(5.6, 40.2, 93.9)]]), binary(2, 40), 1500, noise=0.2,
        bounds=(44, 56), change=(5,), load=0.5, steps=600, horizon=100, drift=(0.05, 100)),
    # Åström and Hägglund's lag-dominant process, scaled to 200 s and logged at 1 Hz.
    "slow": Case(
        Linear(1, [40], [100], [[_OVEN]]), manual(10, 800), 7200, noise=0.1,
        bounds=(0, 100), change=(10,), load=-5, steps=2000, horizon=200, quantum=0.25,
        drift=(0.2, 1000)),
    # The van de Vusse reactor (Bequette, 2003), in minutes: nonlinear, with inverse response.
    "inverse": Case(
        Nonlinear(0.05, [4 / 7], [3, 1], van_de_vusse, [[0, 1]]), manual(0.15, 60), 1000,
        noise=0.003, bounds=(0.2, 1.1), change=(0.04,), load=0.5, steps=400, horizon=100,
        drift=(0.03, 100)),
    # Johansson's quadruple tank (2000), nonlinear, in its non-minimum-phase setting.
    "four_tank": Case(
        Nonlinear(5, [3.15, 3.15], [12.6, 13, 4.8, 4.9], quadruple_tank, np.eye(2, 4)),
        binary(0.4, 25), 1440, noise=0.05, bounds=(1, 6), change=(1, 0), load=0.5, steps=800,
        horizon=120, drift=(0.05, 100)),
    # A mass on a spring, with 2% damping and 31 samples a period.
    "spring": Case(
        Linear(0.2, [0], [0], [[Entry([1], [1, 0.04, 1], 0)]]), binary(0.5, 10), 1500,
        noise=0.03, bounds=(-3, 3), change=(1,), load=0.5, steps=400, horizon=80),
    # An unstable reactor (Sree and Chidambaram), in seconds, under PI control.
    "unstable": Case(
        Linear(5, [3.288], [1.316], [[Entry([3.433], [103.1, -1], 20)]]),
        under_pi(0.1, 200, 0.7, 250), 1500, noise=0.002, bounds=(3, 3.6), change=(0.05,),
        load=0.01, steps=400, horizon=60, drift=(0.001, 100)),
    # The heat exchanger of MathWorks' tutorial, in seconds, under PI control, with strong drift.
    "exchanger": Case(
        Linear(2, [50], [70], [[lag(1, 21.3, 14.7), lag(1, 25, 35)]]), under_pi(4, 150, 0.7, 25),
        1800, noise=0.1, bounds=(30, 70), change=(3,), load=-2, steps=400, horizon=80, quantum=0.1,
        drift=(1, 300)),
}
# fmt: on
