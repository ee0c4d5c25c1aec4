"""Split a traced program into the work that all its calls share, and the rest.

A study calls one program for each chunk of runs. Condensing a controller from shared data can take
longer than a chunk's closed loops, and XLA cannot move work from one call to another.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun, jaxprs_in_params


class Split(NamedTuple):
    """Two functions of flat arrays: the program is `rest(*arguments, *shared(*arguments))`."""

    shared: Callable[..., list[Any]]
    rest: Callable[..., list[Any]]
    shared_reads: list[bool]
    """For each argument, whether `shared` depends on it."""


def hoist(program: ClosedJaxpr, varies: Sequence[bool]) -> Split:
    """Move the compound operations that no varying argument reaches into `shared`.

    Simple ones stay in `rest` too, where XLA can fuse them or fold them to constants.
    """
    jaxpr = program.jaxpr
    varying = {variable for variable, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    independent: list[JaxprEqn] = []
    remaining: list[JaxprEqn] = []
    hoisted: list[Var] = []
    for equation in jaxpr.eqns:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            varying.update(equation.outvars)
            remaining.append(equation)
            continue
        independent.append(equation)
        if _is_compound(equation):
            hoisted += equation.outvars
        else:
            remaining.append(equation)

    read = set(_variables(jaxpr.outvars))
    for equation in remaining:
        read.update(_variables(equation.invars))
    passed = [variable for variable in hoisted if variable in read]

    return Split(
        shared=_as_function(program, eqns=independent, outvars=passed, effects=set()),
        rest=_as_function(program, eqns=remaining, invars=[*jaxpr.invars, *passed]),
        shared_reads=_reaches(jaxpr.invars, independent, passed),
    )


def _reaches(inputs: list[Var], equations: list[JaxprEqn], outputs: list[Var]) -> list[bool]:
    """For each of the inputs, whether the equations take it to one of the outputs."""
    needed = set(outputs)
    for equation in reversed(equations):
        if needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars))
    return [variable in needed for variable in inputs]


def _is_compound(equation: JaxprEqn) -> bool:
    """Whether the operation holds a program of its own, as a loop or a call does."""
    return bool(list(jaxprs_in_params(equation.params)))


def _as_function(program: ClosedJaxpr, **changes: Any) -> Callable[..., list[Any]]:
    """Return the program as a function, with these fields of its jaxpr replaced."""
    jaxpr = program.jaxpr
    part = jaxpr.replace(debug_info=jaxpr.debug_info.with_unknown_names(), **changes)
    return jaxpr_as_fun(ClosedJaxpr(part, program.consts))


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
