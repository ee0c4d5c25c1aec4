"""Load the compiled kernel, and choose between it and JAX."""

import ctypes
import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import DTypeLike

from djmpc.solvers.kernel import build

Backend = Literal["c", "jax"]

_HANDLERS = "lower_factor", "substitute", "solve", "nearest_point", "multipliers", "step", "observe"
_VARIABLE = "DJMPC_BACKEND"

# JAX's caches know this setting, so nothing compiled for one backend serves the other.
_chosen = jax.make_user_context(default_value=None)


class Library:
    """The kernel for this processor, with its handlers registered in XLA."""

    def __init__(self) -> None:
        path = build.library_path()
        if not path.exists():
            raise OSError("no C compiler built it from these sources when djmpc was installed")
        # Calls keep the interpreter's lock: winning it back could take longer than a step.
        self._symbols = ctypes.PyDLL(str(path))
        self.instructions = list(build.INSTRUCTION_SETS)[self._symbols.djmpc_instruction_sets()]
        jax.devices("cpu")  # Only a running XLA says at once whether it accepts a handler.
        for name in _HANDLERS:
            for precision in build.PRECISIONS:
                handler = jax.ffi.pycapsule(self._function(name, precision))
                jax.ffi.register_ffi_target(target(name, precision), handler, platform="cpu")

    def direct_function(self, name: str, dtype: DTypeLike) -> Callable[[Any], None]:
        """Return a function of `operations.c` that takes a struct of pointers."""
        function = self._function(name, dtype)
        function.restype = None
        return function

    def _function(self, name: str, dtype: DTypeLike) -> Any:
        return self._symbols[f"{target(name, dtype)}_{self.instructions}"]


def target(name: str, dtype: DTypeLike) -> str:
    """The name under which XLA knows a handler."""
    return f"djmpc_{name}_{np.dtype(dtype).name}"


@functools.cache
def _load() -> Library | str:
    """Return the library, or why there is none."""
    try:
        return Library()
    except (OSError, AttributeError, RuntimeError) as error:
        return str(error)


def library() -> Library:
    """Return the kernel, or raise with the reason why it cannot be used."""
    loaded = _load()
    if isinstance(loaded, str):
        raise ValueError(
            f"The C kernel cannot be used: {loaded}. Install GCC or Clang and then djmpc again, "
            "or use the backend 'jax'."
        )
    return loaded


def backend() -> Backend:
    """Return what runs the controllers that are traced now: `"c"`, the kernel, or `"jax"`.

    The kernel is the default on a CPU, if it was compiled when djmpc was installed. `use_backend`
    chooses for a block of code, and the environment variable `DJMPC_BACKEND` for a process.
    """
    return _chosen.value or _default()


def use_backend(name: Backend) -> AbstractContextManager[Any]:
    """Return a context in which this thread uses the backend `"c"` or `"jax"`.

    Both give the same results up to rounding, and either takes up a state that the other left.
    Asking for a kernel that cannot be loaded raises an error that says why.

    Examples
    --------
    >>> with djmpc.use_backend("jax"):
    ...     djmpc.backend()
    'jax'
    """
    return _chosen(_checked(name, "The backend"))


def describe_backend() -> str:
    """Name the backend for a reader, and say why if there is no kernel."""
    loaded = _load()
    if isinstance(loaded, str):
        return f"JAX, without the C kernel: {loaded}"
    return f"the C kernel ({loaded.instructions})" if backend() == "c" else "JAX"


@functools.cache
def _default() -> Backend:
    if name := os.environ.get(_VARIABLE):
        return _checked(name, _VARIABLE)
    usable = jax.default_backend() == "cpu" and isinstance(_load(), Library)
    return "c" if usable else "jax"


def _checked(name: Any, source: str) -> Backend:
    if name not in ("c", "jax"):
        raise ValueError(f"{source} is {name!r}, but must be 'c' or 'jax'.")
    if name == "c":
        library()
    return name
