"""A filter that makes any policy keep the constraints."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_floats, precise
from djmpc.controllers import receding, sample
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.mpc import suitable_solver
from djmpc.controllers.record import Memory, Record, Window, factorise, remember
from djmpc.data.trajectory import Trajectory, default_names
from djmpc.predictors.interface import Prediction, Predictor, Sizes, last_window
from djmpc.problem.condensing import condense
from djmpc.problem.formulation import as_constraints, check_shapes, checked, expect
from djmpc.problem.parts import Constraint, Part, Signals, Terminal, Terms, weighted_square
from djmpc.problem.reference import Reference
from djmpc.problem.soft import Soft
from djmpc.problem.weights import as_weight, weight_matrix
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.interface import Solver
from djmpc.status import first_failure

Policy = Controller | Callable[[Trajectory, Reference], Array]

_TIE_BREAK = {8: 1e-6, 4: 1e-3}
"""The relative weight on later moves that makes the plan unique, by bytes of precision."""


class FilterState(NamedTuple):
    """The state of a `SafetyFilter`."""

    keep: Record
    """The problem with the first input fixed to the proposal."""
    change: Record
    memory: Memory
    warm_start: Any
    """Of `keep`; the memory has that of `change`."""
    policy: Any


class SafetyFilter(Controller):
    """Applies the input nearest to a proposed one from which the terminal set stays in reach.

    A proposal from which a plan exists passes unchanged. Otherwise the filter minimises
    ‖u - proposal‖²_weight, plus a millionth of that weight on the plan's later moves (in float32
    a thousandth). `details["change"]` is the difference, with its derivative. After a failure, or
    a proposal that is not finite, it follows its last safe plan.

    Parameters
    ----------
    predictor
        Its cheapest prediction counts: a slack would let every proposal pass.
    policy
        A controller, or a function `policy(past, reference) -> u` such as a network. Without one,
        `step` takes `reference.u` for the proposal.
    constraints
        Hard ones, as for `MPC`.
    terminal
        The safe set: only its constraints count. With `ArtificialEquilibrium(0.0)` it is every
        equilibrium inside the constraints. With `None` a later sample may have no plan.
    weight
        In the forms of `QuadraticCost`, and positive definite.
    """

    predictor: Predictor
    policy: Policy | None
    constraints: tuple[Constraint, ...]
    terminal: Terminal | None
    weight: Array
    solver: Solver

    def __init__(
        self,
        predictor: Predictor,
        policy: Policy | None = None,
        *,
        constraints: Constraint | Sequence[Constraint],
        terminal: Terminal | None,
        weight: Values = 1.0,
        solver: Solver = DEFAULT_SOLVER,
    ) -> None:
        expect(predictor, Predictor, "predictor", "SPC(...)")
        expect(terminal, Terminal | None, "terminal", "ArtificialEquilibrium(0.0)")
        self.predictor, self.policy, self.terminal = predictor, policy, terminal
        self.constraints, self.weight = as_constraints(constraints), as_weight(weight, "weight")
        if not predictor.strictly_convex or any(isinstance(c, Soft) for c in self.constraints):
            raise ValueError(
                "With Soft or SparseHankel every proposal would pass. Give hard constraints, and a "
                "predictor such as SPC."
            )
        if isinstance(policy, Controller):
            if policy.senses or policy.sizes[:2] != predictor.sizes[:2]:
                raise ValueError(
                    "The policy must have the predictor's inputs and outputs, and act on past "
                    "samples alone."
                )
        elif policy is not None and not callable(policy):
            raise ValueError("policy must be a controller, or a function of (past, reference).")
        self.solver = suitable_solver(solver, predictor, None)
        check_shapes(_parts(self, fixed=True), predictor.sizes)

    @property
    def sizes(self) -> Sizes:
        own = self.predictor.sizes
        other = self.policy.sizes if isinstance(self.policy, Controller) else own
        return own._replace(lag=max(own.lag, other.lag), horizon=max(own.horizon, other.horizon))

    def init(self, past: Trajectory, reference: Reference | None = None) -> FilterState:
        policy = self.policy.init(past, reference) if isinstance(self.policy, Controller) else None
        return _init(self, last_window(past, self.predictor.sizes))._replace(policy=policy)

    def filter(
        self, state: FilterState, u: Values, reference: Reference | None = None
    ) -> tuple[Array, FilterState, StepInfo]:
        """Like `step`, for the proposal `u`. Targets and disturbances come from `reference`."""
        proposal, m = jnp.atleast_1d(as_floats(u, "The proposal")), self.sizes.inputs
        if proposal.shape != (m,):
            raise ValueError(f"The proposal has shape {proposal.shape}, but an input has {(m,)}.")
        given = checked(Reference() if reference is None else reference, self.terminal)
        targets = Reference(given.u, given.y, preview=given.preview)
        u, memory, start, info = _filter(state._replace(policy=None), proposal, targets)
        return u, state._replace(memory=memory, warm_start=start), info

    def step(self, state: FilterState, reference: Reference) -> tuple[Array, FilterState, StepInfo]:
        expect(reference, Reference, "reference", "Reference(u=..., y=...)")
        if isinstance(self.policy, Controller):
            proposal, inner, first = self.policy.step(state.policy, reference)
            u, state, info = self.filter(state._replace(policy=inner), proposal, reference)
            status, details = first_failure(info.status, first.status), first.details | info.details
            return u, state, StepInfo(status, info.iterations, first.violation, details)
        if self.policy is not None:
            return self.filter(
                state, _propose(self.policy, state.memory.window, reference), reference
            )
        if self.terminal is not None and self.terminal.needs_input_reference():
            raise ValueError(
                f"reference.u cannot be both the proposal and the target of "
                f"{type(self.terminal).__name__}. Give a policy, or call filter."
            )
        return self.filter(state, reference.rows(self.sizes, 1)[0][0], reference)

    def observe(self, state: FilterState, u: Values, y: Values) -> FilterState:
        if isinstance(self.policy, Controller):
            state = state._replace(policy=self.policy.observe(state.policy, u, y))
        memory = sample.observe(state.change.filter, state.memory, as_sample(u, y, self.sizes))
        return state._replace(memory=memory)


class _Nearness(Part):
    """The distance of the first input from the proposal, which is the extra parameter."""

    weight: Array
    fixed: bool = eqx.field(static=True)

    def parameters(self, sizes: Sizes) -> int:
        return sizes.inputs

    def terms(self, signals: Signals, own: Array) -> Terms:
        assert signals.extra is not None
        weight, status = weight_matrix(self.weight, signals.sizes.inputs, "weight", own.dtype)
        change, small = signals.u_future[0] - signals.extra, _TIE_BREAK[own.dtype.itemsize]
        costs = [
            weighted_square(change, weight),
            weighted_square(signals.moves[1:], (1 if self.fixed else small) * weight),
        ]
        return Terms(costs, zeros=[change] * self.fixed, status=status)


class _WithoutCost(Part):
    terminal: Terminal

    def retarget(self, signals: Signals) -> Signals:
        return self.terminal.retarget(signals)

    def terms(self, signals: Signals, own: Array) -> Terms:
        return self.terminal.terms(signals, own)._replace(costs=())


def _parts(safety: SafetyFilter, *, fixed: bool) -> list[Part]:
    terminal = [] if safety.terminal is None else [_WithoutCost(safety.terminal)]
    return [_Nearness(safety.weight, fixed), *terminal, *safety.constraints]


@eqx.filter_jit
@precise
def _init(safety: SafetyFilter, window: Window) -> FilterState:
    whole, sizes = safety.predictor.prediction(), safety.predictor.sizes
    prediction = Prediction.of(whole.gain, whole.status, window=whole.window)
    preview = any(constraint.given_inputs() for constraint in safety.constraints)
    (keep, first), (change, second) = (
        factorise(
            condense(prediction, sizes, _parts(safety, fixed=fixed), preview=preview),
            safety.constraints,
            safety.solver,
            1,
            averaging=safety.predictor.averaging,
        )
        for fixed in (True, False)
    )
    return FilterState(keep, change, remember(change.rules, second, window), first, None)


@eqx.filter_jit
def _propose(policy: Callable[..., Array], window: Window, reference: Reference) -> Array:
    return policy(
        Trajectory(*window, input_names=default_names("u", window[0].shape[1])), reference
    )


@eqx.filter_jit
def _filter(
    state: FilterState, proposal: Float[Array, " m"], reference: Reference
) -> tuple[Array, Memory, Any, StepInfo]:
    keep, change, memory, start, _ = state
    proposal = receding.with_given(keep.rules, proposal.astype(memory.plan.dtype)[None], reference)[
        0
    ]
    _, kept, first = sample.step(keep, memory._replace(warm_start=start), reference, proposal)
    memory = kept._replace(warm_start=memory.warm_start)
    u, memory, info = sample.step(change, memory, reference, proposal, due=~first.ok)
    lower, upper = keep.rules.input_range
    u = jnp.where(first.ok & jnp.all((lower[0] <= proposal) & (proposal <= upper[0])), proposal, u)
    details = {"change": jnp.where(jnp.isfinite(proposal), u - proposal, 0)}
    iterations = first.iterations + info.iterations
    return u, memory, kept.warm_start, StepInfo(info.status, iterations, info.violation, details)
