"""Nonlinear benchmark plants. The physical ones are discretised by Euler's method."""

import jax.numpy as jnp
from jaxtyping import Array

from djmpc.plants.interface import NonlinearPlant


def _reactor(x: Array, u: Array) -> tuple[Array, Array]:
    rate = 300 * x[0] * jnp.exp(-5 / x[1])
    slope = (1 - x[0]) / 20 - rate, (0.3947 - x[1]) / 20 + rate - 0.117 * u[0] * (x[1] - 0.3816)
    return x + 0.2 * jnp.stack(slope), x[1:]


def stirred_tank_reactor() -> NonlinearPlant:
    """The reactor of Berberich et al. (2022), with the values of direct-data-driven-mpc.

    The state is concentration and temperature, the input the coolant flow in [0.1, 2], and the
    output the temperature. Start it at x0 = (0.9492, 0.43); it is not defined at zero.
    """
    return NonlinearPlant(_reactor, states=2, inputs=1)


def _four_tank(x: Array, u: Array) -> tuple[Array, Array]:
    outflow = jnp.array([0.233, 0.242, 0.127, 0.127], x.dtype) * jnp.sqrt(
        2 * 981 * jnp.maximum(x, 1e-9)
    )
    inflow = jnp.concatenate([0.4 * u + outflow[2:], 0.6 * u[::-1]])
    return x + 3.0 * (inflow - outflow) / jnp.array([50.27, 50.27, 28.27, 28.27], x.dtype), x[:2]


def nonlinear_four_tank() -> NonlinearPlant:
    """Four tanks that drain by Torricelli's law, sampled at 3 s, with a non-minimum-phase zero.

    The states are levels in cm, the two lower ones measured, and the inputs pump flows in cm³/s.
    """
    return NonlinearPlant(_four_tank, states=4, inputs=2)


def _disk(x: Array, u: Array) -> tuple[Array, Array]:
    acceleration = 0.076 * 9.81 * 0.041 / 2.4e-4 * jnp.sin(x[0]) + (11 * u[0] - x[1]) / 0.4
    return x + 0.01 * jnp.stack([x[1], acceleration]), x[:1]


def unbalanced_disk() -> NonlinearPlant:
    """A motor-driven disk with an offset mass, as in the scripts of the authors of LPV-DPC.

    The state is the angle from upright and its rate, the input a voltage in ±10, and the output
    the angle. The sample time is 0.01 s.
    """
    return NonlinearPlant(_disk, states=2, inputs=1)


def _hammerstein(x: Array, u: Array) -> tuple[Array, Array]:
    v = u[0] + 0.4 * u[0] ** 2 + 0.3 * u[0] ** 3
    return jnp.stack([0.8 * x[0] + 0.3 * x[1] + 0.1 * v, -0.2 * x[0] + 0.7 * x[1] + 0.5 * v]), x[:1]


def hammerstein() -> NonlinearPlant:
    """An example of our own: u + 0.4 u² + 0.3 u³ drives a damped second-order plant."""
    return NonlinearPlant(_hammerstein, states=2, inputs=1)
