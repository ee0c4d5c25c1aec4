"""Train a policy by the gradient through the plant, and score it on held-out episodes."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from disk.policies import Policy
from disk.rollout import Score, score
from disk.task import LOG_SAMPLES

_DISKS = 8
_STEPS = 50
_SAMPLES_PER_UPDATE = _DISKS * _STEPS
_HELD_OUT_DISKS = 64
_HELD_OUT_STEPS = 100

_DIRECTION = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam())
"""Adam without its rate, so that all rates share one program. A falling disk needs the clip."""

NewPolicy = Callable[[PRNGKeyArray], Policy]


class Curve(NamedTuple):
    """A learning curve, and the failed solves of its training and its scoring."""

    samples: np.ndarray
    costs: np.ndarray
    failed: int
    solves: int


def train(
    new_policy: NewPolicy, seed: int, *, rate: float, budget: int, checkpoints: int = 20
) -> Curve:
    """Spend `budget` samples of the plant, those of a controller's log included.

    The learning rate falls from `rate` along a cosine. The policy is scored at the start and at
    `checkpoints` even intervals, always on the same held-out episodes.
    """
    policy_key, training_key, held_out_key = jax.random.split(jax.random.key(seed), 3)
    policy = new_policy(policy_key)
    logged = 0 if policy.layer is None else LOG_SAMPLES
    updates = (budget - logged) // _SAMPLES_PER_UPDATE
    rates = rate * (1 + np.cos(np.pi * np.arange(updates) / updates)) / 2
    scored_after = np.unique(np.linspace(0, updates, checkpoints + 1).round().astype(int))

    moments = _DIRECTION.init(eqx.filter(policy, eqx.is_inexact_array))
    held_out = [_held_out_score(policy, held_out_key)]
    failed = 0
    for number, key in enumerate(jax.random.split(training_key, updates)):
        policy, moments, failures = _update(policy, moments, jnp.asarray(rates[number]), key)
        failed += int(failures)
        if number + 1 in scored_after:
            held_out.append(_held_out_score(policy, held_out_key))

    floats = jax.tree.leaves(
        eqx.filter((policy, policy.controller, held_out), eqx.is_inexact_array)
    )
    assert all(leaf.dtype == jnp.float32 for leaf in floats)
    return Curve(
        samples=logged + _SAMPLES_PER_UPDATE * scored_after,
        costs=np.array([result.cost for result in held_out]),
        failed=failed + sum(int(result.failed) for result in held_out),
        solves=updates * _SAMPLES_PER_UPDATE + len(held_out) * _HELD_OUT_DISKS * _HELD_OUT_STEPS,
    )


@eqx.filter_jit
def _update(
    policy: Policy, moments: optax.OptState, rate: Array, key: PRNGKeyArray
) -> tuple[Policy, optax.OptState, Array]:
    def loss(policy: Policy) -> Score:
        return score(policy, key, disks=_DISKS, steps=_STEPS)

    gradient, failed = eqx.filter_grad(loss, has_aux=True)(policy)
    direction, moments = _DIRECTION.update(gradient, moments)
    change = jax.tree.map(lambda leaf: -rate * leaf, direction)
    return eqx.apply_updates(policy, change), moments, failed


@eqx.filter_jit
def _held_out_score(policy: Policy, key: PRNGKeyArray) -> Score:
    return score(policy, key, disks=_HELD_OUT_DISKS, steps=_HELD_OUT_STEPS)
