"""Plants: systems to record data from and to close the loop on."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_count, as_finite
from djmpc.compilation import Jittable
from djmpc.data.trajectory import as_signal


class Plant(Jittable):
    """A discrete-time system (x⁺, y) = step(x, u), and the lengths of x, u and y."""

    states: eqx.AbstractVar[int]
    inputs: eqx.AbstractVar[int]
    outputs: eqx.AbstractVar[int]

    @abc.abstractmethod
    def step(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> tuple[Array, Array]:
        """Return the next state, and the output that is measured with `u`."""

    def state_after(self, u: Values, x0: Values | None = None) -> Float[Array, " n"]:
        """Return the state that the inputs `u` leave, without noise: where `record` ended."""
        inputs = as_signal(u, "u")
        start = self.initial_state(x0).astype(inputs.dtype)

        def advance(x: Array, u: Array) -> tuple[Array, None]:
            x_next, _ = self.step(x, u)
            return x_next.astype(x.dtype), None

        end, _ = jax.lax.scan(advance, start, inputs)
        return end

    def initial_state(self, x0: Values | None) -> Float[Array, " n"]:
        """Check `x0`, or return the default state."""
        x = jnp.zeros(self.states) if x0 is None else as_finite(x0, "x0")
        if x.shape not in ((), (self.states,)):
            raise ValueError(f"x0 has shape {x.shape}, but the plant has {self.states} states.")
        return jnp.broadcast_to(x, self.states)


class NonlinearPlant(Plant):
    """A plant given by any JAX function `function(x, u) -> (x_next, y)`.

    Parameters
    ----------
    function
        Takes and returns 1-D arrays. If it is an Equinox module, its arrays are differentiated.
    states, inputs
        The lengths of x and u.

    Examples
    --------
    >>> plant = djmpc.plants.NonlinearPlant(lambda x, u: (jnp.tanh(x + u), x), states=1, inputs=1)
    >>> plant.outputs
    1
    """

    function: Callable[[Array, Array], tuple[Array, Array]]
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    def __init__(
        self, function: Callable[[Array, Array], tuple[Array, Array]], *, states: int, inputs: int
    ) -> None:
        self.function = function
        self.states = as_count(states, "states")
        self.inputs = as_count(inputs, "inputs")
        self.outputs = _count_outputs(function, states, inputs)

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        x_next, y = self.function(x, u)
        return x_next, jnp.atleast_1d(y)


def _count_outputs(
    function: Callable[[Array, Array], tuple[Array, Array]], states: int, inputs: int
) -> int:
    """Check the shapes that `function` returns, and return the length of y."""
    result = jax.eval_shape(lambda x, u: function(x, u), jnp.zeros(states), jnp.zeros(inputs))
    shapes = [leaf.shape for leaf in jax.tree.leaves(result)]
    if len(shapes) != 2 or shapes[0] != (states,) or len(shapes[1]) > 1:
        raise ValueError(
            f"function returned shapes {shapes}. "
            f"It must return (x_next, y), with x_next of shape {(states,)} and y a vector."
        )
    _, y_shape = shapes
    return y_shape[0] if y_shape else 1
