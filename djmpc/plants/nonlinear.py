"""Nonlinear benchmark plants. The physical ones are discretised by Euler's method."""

import jax.numpy as jnp
from jaxtyping import Array

from djmpc.plants.interface import NonlinearPlant


def _reactor(x: Array, u: Array) -> tuple[Array, Array]:
    sample_time = 0.2
    residence_time = 20
    feed_temperature = 0.3947
    coolant_temperature = 0.3816
    heat_transfer = 0.117
    rate_constant = 300
    activation_energy = 5

    concentration = x[0]
    temperature = x[1]
    reaction = rate_constant * concentration * jnp.exp(-activation_energy / temperature)
    cooling = heat_transfer * u[0] * (temperature - coolant_temperature)
    concentration_slope = (1 - concentration) / residence_time - reaction
    temperature_slope = (feed_temperature - temperature) / residence_time + reaction - cooling
    x_next = x + sample_time * jnp.stack([concentration_slope, temperature_slope])
    return x_next, x[1:]


def stirred_tank_reactor() -> NonlinearPlant:
    """The reactor of Berberich et al. (2022), with the values of direct-data-driven-mpc.

    The state is concentration and temperature, the input the coolant flow in [0.1, 2], and the
    output the temperature. Start it at x0 = (0.9492, 0.43); it is not defined at zero.
    """
    return NonlinearPlant(_reactor, states=2, inputs=1)


def _four_tank(x: Array, u: Array) -> tuple[Array, Array]:
    sample_time = 3.0
    gravity = 981
    tank_areas = jnp.array([50.27, 50.27, 28.27, 28.27], x.dtype)
    outlet_areas = jnp.array([0.233, 0.242, 0.127, 0.127], x.dtype)
    share_to_lower = 0.4
    share_to_upper = 0.6

    levels = jnp.maximum(x, 1e-9)  # The root has no derivative at zero.
    outflow = outlet_areas * jnp.sqrt(2 * gravity * levels)
    into_lower = share_to_lower * u + outflow[2:]
    into_upper = share_to_upper * u[::-1]
    inflow = jnp.concatenate([into_lower, into_upper])
    x_next = x + sample_time * (inflow - outflow) / tank_areas
    return x_next, x[:2]


def nonlinear_four_tank() -> NonlinearPlant:
    """Four tanks that drain by Torricelli's law, sampled at 3 s, with a non-minimum-phase zero.

    The states are levels in cm, the two lower ones measured, and the inputs pump flows in cm³/s.
    """
    return NonlinearPlant(_four_tank, states=4, inputs=2)


def _disk(x: Array, u: Array) -> tuple[Array, Array]:
    sample_time = 0.01
    mass = 0.076
    gravity = 9.81
    arm = 0.041
    inertia = 2.4e-4
    motor_gain = 11
    time_constant = 0.4

    angle = x[0]
    rate = x[1]
    from_gravity = mass * gravity * arm / inertia * jnp.sin(angle)
    from_motor = (motor_gain * u[0] - rate) / time_constant
    x_next = x + sample_time * jnp.stack([rate, from_gravity + from_motor])
    return x_next, x[:1]


def unbalanced_disk() -> NonlinearPlant:
    """A motor-driven disk with an offset mass, as in the scripts of the authors of LPV-DPC.

    The state is the angle from upright and its rate, the input a voltage in ±10, and the output
    the angle. The sample time is 0.01 s.
    """
    return NonlinearPlant(_disk, states=2, inputs=1)


def _hammerstein(x: Array, u: Array) -> tuple[Array, Array]:
    drive = u[0] + 0.4 * u[0] ** 2 + 0.3 * u[0] ** 3
    first = 0.8 * x[0] + 0.3 * x[1] + 0.1 * drive
    second = -0.2 * x[0] + 0.7 * x[1] + 0.5 * drive
    return jnp.stack([first, second]), x[:1]


def hammerstein() -> NonlinearPlant:
    """An example of our own: u + 0.4 u² + 0.3 u³ drives a damped second-order plant."""
    return NonlinearPlant(_hammerstein, states=2, inputs=1)
