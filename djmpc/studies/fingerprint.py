"""Tell whether two traced programs compute the same.

The printed form of a jaxpr would not do: it leaves out nested constants and callbacks.
"""

import enum
import functools
import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef

_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule", "in_tree", "out_tree"},
}
"""Parameters that only a later `grad` or `vmap` reads. Every trace makes new ones."""

_CALL_HINTS = {
    "name",
    "in_shardings",
    "out_shardings",
    "in_layouts",
    "out_layouts",
    "donated_invars",
}
"""These change no value, and walking them would take most of a repeated trace's fingerprint."""

_IGNORED = {**_RULES, "jit": _CALL_HINTS}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.generic, np.dtype)
_ADDRESS = re.compile(r"0x[0-9a-f]+")


@dataclass(frozen=True)
class Fingerprint:
    """Equal for programs that compute the same, as long as they are not transformed further."""

    structure: str
    """A digest of all but the floating-point numbers. It is the same in every process."""
    values: str
    """A digest of those numbers, likewise."""
    objects: tuple[Any, ...] = field(hash=False)
    """What only this process can compare, such as callbacks."""
    numbers: tuple[np.ndarray, ...] = field(compare=False)
    has_rules: bool = field(compare=False)
    """Whether it holds custom rules for `grad` or `vmap`, which the digests leave out."""
    has_callbacks: bool = field(compare=False)


# JAX hands out the same inner programs again, so a repeated trace walks only its top level.
_INNER: WeakKeyDictionary[Jaxpr | ClosedJaxpr, Fingerprint] = WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr, constants: Sequence[Any] = ()) -> Fingerprint:
    """Return the fingerprint of a program, together with the values of `constants`."""
    walk = _Walk()
    walk.program(jaxpr)
    for constant in constants:
        walk.array(constant)
    return walk.result()


def fingerprint_of_arrays(arrays: Iterable[Any]) -> Fingerprint:
    """Return a fingerprint of values alone."""
    walk = _Walk()
    for array in arrays:
        walk.array(array)
    return walk.result()


def _inner(program: Jaxpr | ClosedJaxpr) -> Fingerprint:
    found = _INNER.get(program)
    if found is None:
        if isinstance(program, ClosedJaxpr):
            found = fingerprint(program.jaxpr, program.consts)
        else:
            found = fingerprint(program)
        _INNER[program] = found
    return found


class _Walk:
    """Collects the parts of a `Fingerprint`."""

    def __init__(self) -> None:
        self._words: list[str] = []
        self._values = hashlib.sha256()
        self._objects: list[Any] = []
        self._numbers: list[np.ndarray] = []
        self._variables: dict[Var, str] = {}
        self._has_rules = False
        self._has_callbacks = False

    def result(self) -> Fingerprint:
        return Fingerprint(
            structure=hashlib.sha256("\n".join(self._words).encode()).hexdigest(),
            values=self._values.hexdigest(),
            objects=tuple(self._objects),
            numbers=tuple(self._numbers),
            has_rules=self._has_rules,
            has_callbacks=self._has_callbacks,
        )

    def program(self, jaxpr: Jaxpr) -> None:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self._define(inputs)
        self._words += [_type_name(variable.aval) for variable in inputs]
        for equation in jaxpr.eqns:
            self._equation(equation)
        self._words.append("return")
        self._read(jaxpr.outvars)

    def array(self, value: Any) -> None:
        if isinstance(value, Tracer):
            self._objects.append(_ByIdentity(value))
            return
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        array = np.asarray(value)
        self._words.append(f"{array.dtype.str}{array.shape}")
        if array.dtype.kind in "fc":
            self._numbers.append(array)
            self._values.update(array.tobytes())
        else:
            self._words.append(hashlib.sha256(array.tobytes()).hexdigest())

    def _equation(self, equation: JaxprEqn) -> None:
        name = equation.primitive.name
        # The context has the settings for lowering, such as how random bits are made.
        self._words += [name, repr(equation.ctx)]
        self._objects.append(equation.primitive)
        self._has_rules |= name in _RULES
        self._has_callbacks |= "callback" in equation.params
        for parameter in sorted(equation.params.keys() - _IGNORED.get(name, set())):
            self._words.append(parameter)
            self._parameter(equation.params[parameter])
        self._read(equation.invars)
        self._define(equation.outvars)

    def _define(self, variables: Sequence[Var]) -> None:
        for variable in variables:
            self._variables[variable] = f"%{len(self._variables)}"

    def _read(self, atoms: Sequence[Var | Literal]) -> None:
        for atom in atoms:
            if isinstance(atom, Literal):
                self._words.append(_type_name(atom.aval))
                self.array(atom.val)
            else:
                self._words.append(self._variables[atom])

    def _parameter(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self._words.append(repr(value))
        elif isinstance(value, tuple | list):
            self._sequence(value)
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            self._include(_inner(value))
        elif isinstance(value, np.ndarray | jax.Array):
            self.array(value)
        elif isinstance(value, set | frozenset):
            self._sequence(sorted(value, key=repr))
        elif isinstance(value, dict):
            self._sequence(list(value.items()))
        else:
            self._object(value)

    def _sequence(self, items: Sequence[Any]) -> None:
        self._words.append(f"({len(items)})")
        for item in items:
            self._parameter(item)

    def _include(self, inner: Fingerprint) -> None:
        self._words.append(inner.structure)
        self._values.update(inner.values.encode())
        self._objects.append(inner)
        self._numbers += inner.numbers
        self._has_rules |= inner.has_rules
        self._has_callbacks |= inner.has_callbacks

    def _object(self, value: Any) -> None:
        if callable(value) or isinstance(value, PyTreeDef):
            self._words.append(type(value).__name__)
        else:
            self._words.append(_ADDRESS.sub("", repr(value)))
        self._objects.append(value)


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


@functools.lru_cache(maxsize=1024)
def _type_name(aval: Any) -> str:
    return repr(aval)
