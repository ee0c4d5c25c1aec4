"""Controllers on disk.

Format 1 is a zip file. `controller.json` holds {"format": 1, "controller": node}. A node is null,
a number, a string, a list of nodes, {"array": name of a .npy member}, or {"part": class name,
"arguments": {name: node}}. Loading calls the library's constructors and no other code, so their
checks apply. `tests/interface.txt` pins them, the few that are not exported included.
"""

import inspect
import io
import json
import os
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from djmpc.controllers.distributed.coordination import Coordination
from djmpc.controllers.distributed.subsystem import Subsystem
from djmpc.controllers.estimation import MovingHorizonEstimator
from djmpc.controllers.interface import Controller, Designed
from djmpc.controllers.triggers import Trigger
from djmpc.data.trajectory import Trajectory
from djmpc.files import write_atomically
from djmpc.plants.linear import LinearPlant
from djmpc.predictors.interface import Predictor
from djmpc.problem.parts import Part
from djmpc.solvers.interface import Solver

_FORMAT, _MANIFEST = 1, "controller.json"


def save(controller: Controller, path: str | os.PathLike[str]) -> None:
    """Write a controller with its data. A crash leaves the old file or the new, never a part."""
    if not isinstance(controller, Controller):
        raise ValueError("save takes the controller first and then the path.")
    buffer, known = io.BytesIO(), parts()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:

        def encode(node: Any) -> Any:
            if node is None or isinstance(node, bool | int | float | str):
                return node
            if isinstance(node, tuple | list):
                return [encode(item) for item in node]
            if eqx.is_array(node):
                with archive.open(
                    name := f"{len(archive.namelist())}.npy", "w", force_zip64=True
                ) as member:
                    np.save(member, np.asarray(node), allow_pickle=False)
                return {"array": name}
            kind = type(node)
            if known.get(kind.__name__) is not kind:
                raise ValueError(
                    f"{kind.__name__} is code of your own, which a file without pickle "
                    "cannot hold. "
                    "Use equinox.tree_serialise_leaves, and build the controller again to load it."
                )
            names = list(inspect.signature(kind.__init__).parameters)[1:]
            if isinstance(node, Designed):
                given = node.blueprint.arguments
            else:
                given = {name: getattr(node, name) for name in names}
            return {"part": kind.__name__, "arguments": {n: encode(given[n]) for n in names}}

        manifest = {"format": _FORMAT, "controller": encode(controller)}
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
    write_atomically(path, buffer.getvalue())


def load(path: str | os.PathLike[str]) -> Any:
    """Read a controller that `save` or `djmpc design` wrote."""
    content, known, types = Path(path).read_bytes(), parts(), set()

    def decode(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(decode, node))
        if not isinstance(node, dict):
            return node
        if "array" in node:
            array = np.load(io.BytesIO(archive.read(node["array"])), allow_pickle=False)
            types.add(array.dtype)
            return array
        if node["part"] not in known:
            raise ValueError(f"it holds a {node['part']}, which only a newer djmpc can know")
        return known[node["part"]](
            **{name: decode(value) for name, value in node["arguments"].items()}
        )

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            controller = decode(manifest["controller"]) if manifest["format"] <= _FORMAT else None
    except (
        zipfile.BadZipFile,
        zlib.error,
        AttributeError,
        EOFError,
        KeyError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{path} is damaged, or is no djmpc controller ({error}). Restore a copy."
        ) from None
    if manifest["format"] > _FORMAT:
        raise ValueError(
            f"{path} has format {manifest['format']}, newer than {_FORMAT}. Upgrade djmpc."
        )
    if not isinstance(controller, Controller):
        raise ValueError(f"{path} is damaged: it holds no controller. Restore a copy.")
    if np.dtype(float) in types and not jax.config.read("jax_enable_x64"):
        warnings.warn(
            f"{path} holds float64 and was rounded to float32. To keep it, first call "
            "jax.config.update('jax_enable_x64', True).",
            stacklevel=2,
        )
    return controller


def parts() -> dict[str, type]:
    """The library's own classes that a controller can be made of."""
    found, pending = {}, [Controller, Predictor, Part, Solver, Trajectory, LinearPlant]
    pending += [Trigger, Subsystem, Coordination, MovingHorizonEstimator]
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        if kind.__module__.startswith("djmpc."):
            found[kind.__name__] = kind
    return found
