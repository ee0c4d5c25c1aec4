"""The state of a running `RealTime`, as named arrays.

Only what samples change is kept, each array under its path in the state. The rest is computed again
from the controller.
"""

from typing import Any

import jax
import numpy as np

from djmpc.controllers.filtering import blank_past
from djmpc.controllers.interface import Controller
from djmpc.deploy.compiled_loop import changing_leaves
from djmpc.deploy.schedule import Schedule
from djmpc.problem.reference import Reference


def named_arrays(controller: Controller, state: Any, reference: Reference) -> dict[str, Any]:
    """Return the leaves of a state that samples change."""
    present = Schedule(reference, controller.sizes, start=0).at(0)
    leaves = jax.tree.leaves_with_path(state)
    changing = [leaves[i] for i in changing_leaves(controller, state, present)]
    return {jax.tree_util.keystr(path): leaf for path, leaf in changing}


def restored(controller: Controller, arrays: dict[str, np.ndarray], reference: Reference) -> Any:
    """Return the state that `named_arrays` came from."""
    past = blank_past(controller.sizes)
    first = controller.init(past, reference)
    expected = named_arrays(controller, first, reference)
    for name, leaf in expected.items():
        if name not in arrays or arrays[name].shape != leaf.shape:
            raise ValueError(f"its {name} does not fit its controller")

    def stored(path: Any, leaf: Any) -> Any:
        name = jax.tree_util.keystr(path)
        return arrays[name].astype(leaf.dtype) if name in expected else leaf

    return jax.tree.map_with_path(stored, first)
