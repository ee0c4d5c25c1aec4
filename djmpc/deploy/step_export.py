"""A controller's step as one compiled function that runs without djmpc."""

import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from djmpc.arrays import select
from djmpc.controllers.filtering import blank_past
from djmpc.controllers.mpc import MPC
from djmpc.controllers.origin import trusted
from djmpc.controllers.record import remember
from djmpc.files import write_atomically
from djmpc.problem.formulation import expect
from djmpc.problem.reference import Reference


def export_step(
    controller: MPC,
    path: str | os.PathLike[str],
    *,
    preview: bool = False,
    platforms: Sequence[str] | None = None,
) -> None:
    """Write the function  (memory, u, y, u_reference, y_reference) -> (memory, next u, ok).

    It observes the input last applied and the output measured with it, then steps. Load it with
    `jax.export.deserialize`. Start with a memory of zeros, `in_avals[0]`: that call takes the plant
    to have been at rest at its sample. To give a real window, pass its samples in turn and
    apply only the last answer. Give NaN for a missing reading. It takes no `Reference.price`, and
    no bounds that change.

    JAX promises to load the file in a version built up to 6 months after this one, or up to 3 weeks
    before. `save` and `export_c` have no such limit.

    Parameters
    ----------
    preview
        Take references with a row for each step of the horizon, not setpoints.
    platforms
        As for `jax.export.export`.
    """
    expect(controller, MPC, "controller", "MPC(predictor, cost)")
    m, p, lag, horizon = controller.sizes
    rows = (horizon,) if preview else ()
    rest = blank_past(controller.sizes)
    first = trusted(controller.init(rest, Reference(jnp.zeros((*rows, m)), jnp.zeros((*rows, p)))))
    flat, unflatten = ravel_pytree(first.memory)

    def step(
        memory: Array, u: Array, y: Array, u_reference: Array, y_reference: Array
    ) -> tuple[Array, Array, Array]:
        observed = controller.observe(first._replace(memory=unflatten(memory[1:])), u, y).memory
        window = jnp.tile(u, (lag, 1)), jnp.tile(y, (lag, 1))
        fresh = remember(first.record.rules, first.memory.warm_start, window)
        state = first._replace(memory=select(memory[0] == 0, fresh, observed))
        u, state, info = controller.step(state, Reference(u_reference, y_reference))
        return jnp.insert(ravel_pytree(state.memory)[0], 0, 1), u, info.ok

    shapes = (len(flat) + 1,), (m,), (p,), (*rows, m), (*rows, p)
    exported = jax.export.export(jax.jit(step), platforms=platforms)(
        *(jax.ShapeDtypeStruct(s, flat.dtype) for s in shapes)
    )
    write_atomically(path, bytes(exported.serialize()))
