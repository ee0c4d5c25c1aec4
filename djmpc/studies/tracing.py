"""Trace a function as it is now, into code and the constants that the code takes as arguments."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from djmpc.compilation import Skeleton, separate
from djmpc.studies.fingerprint import Fingerprint, fingerprint


@dataclass(frozen=True)
class Code:
    """A jaxpr without constants, which equals any other that computes the same."""

    jaxpr: Jaxpr = field(compare=False)
    fingerprint: Fingerprint


class Traced(eqx.Module):
    """A function as it was when it was traced. It takes arguments like those of then."""

    constants: list[Any]
    code: Code = eqx.field(static=True)
    """Takes the constants, and then the arrays among the arguments."""
    result: Skeleton = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        _, arrays = separate(arguments)
        function = jaxpr_as_fun(ClosedJaxpr(self.code.jaxpr, []))
        return self.result.fill(function(*self.constants, *arrays))


def trace(function: Callable[..., Any], *arguments: Any) -> Traced:
    """Trace `function` in the arrays among its arguments. Every other leaf is static."""
    skeleton, arrays = separate(arguments)
    return trace_flat(function, skeleton, arrays)


def trace_flat(function: Callable[..., Any], skeleton: Skeleton, arrays: Any) -> Traced:
    """Like `trace`, for separated arguments. Shapes and types can stand for the arrays."""
    structures = []

    def flat(*arrays: Any) -> list[Any]:  # A new function, of which JAX has no trace in store.
        leaves, structure = jax.tree.flatten(function(*skeleton.fill(arrays)))
        structures.append(structure)
        return leaves

    jaxpr, constants = _without_constants(jax.make_jaxpr(flat)(*arrays))
    result = Skeleton(structures[0], (None,) * len(jaxpr.outvars))
    return Traced(constants, Code(jaxpr, fingerprint(jaxpr)), result)


def _without_constants(program: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """Turn each use of a constant, or of a floating-point literal, into a leading argument.

    With an argument a use, it does not matter whether two equal constants are one object.
    """
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.constvars, program.consts, strict=True))
    lifted: dict[Var, Any] = {}

    def lift(atom: Var | Literal) -> Var | Literal:
        if isinstance(atom, Literal):
            value = np.asarray(atom.val, getattr(atom.aval, "dtype", None))
            if value.dtype.kind != "f":
                return atom
        elif atom in values:
            value = values[atom]
        else:
            return atom
        argument = Var(atom.aval)
        lifted[argument] = value
        return argument

    equations = [each.replace(invars=list(map(lift, each.invars))) for each in jaxpr.eqns]
    outputs = list(map(lift, jaxpr.outvars))
    opened = jaxpr.replace(
        constvars=[],
        invars=[*lifted, *jaxpr.invars],
        eqns=equations,
        outvars=outputs,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return opened, list(lifted.values())
