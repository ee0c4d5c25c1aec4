"""Run a policy on a batch of disks, each of which starts a new episode when its own ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

import djmpc
from disk.policies import Policy, features
from disk.task import MAX_VOLTAGE, Episode, advance, new_episode


class Score(NamedTuple):
    """The mean cost of a sample, and the number of solves that failed."""

    cost: Float[Array, "..."]
    failed: Int[Array, "..."]


def score(policy: Policy, key: PRNGKeyArray, *, disks: int, steps: int) -> Score:
    """Run `disks` disks for `steps` samples. Equal keys give every policy the same episodes."""
    each = jax.vmap(lambda key: _run(policy, key, steps))(jax.random.split(key, disks))
    return Score(cost=each.cost.mean(), failed=each.failed.sum())


def _run(policy: Policy, key: PRNGKeyArray, steps: int) -> Score:
    """Run one disk, and score each sample."""
    controller = policy.controller

    def sample(carry: tuple[Episode, Any], key: PRNGKeyArray) -> tuple[tuple[Episode, Any], Score]:
        episode, state = carry
        noise_key, episode_key = jax.random.split(key)
        output = _network_output(policy, episode)
        if controller is None:
            u = MAX_VOLTAGE * jnp.tanh(output)
            failed = jnp.array(False)
        else:
            u, state, info = controller.step(state, djmpc.Reference(y=episode.setpoint + output))
            failed = ~info.ok

        episode, cost = advance(episode, u, noise_key)
        if controller is not None:
            state = controller.observe(state, u, episode.past.y[-1])

        done = episode.remaining == 0
        episode = jax.tree.map(
            lambda new, old: jnp.where(done, new, old), new_episode(episode_key), episode
        )
        if controller is not None:
            state = controller.reset(state, episode.past, done=done)
        return (episode, state), Score(cost=cost, failed=failed)

    first_key, later_key = jax.random.split(key)
    episode = new_episode(first_key)
    state = None if controller is None else controller.init(episode.past)
    _, scores = jax.lax.scan(sample, (episode, state), jax.random.split(later_key, steps))
    return scores


def _network_output(policy: Policy, episode: Episode) -> Float[Array, " 1"]:
    if policy.network is None:
        return jnp.zeros(1)
    return policy.network(features(episode.past, episode.setpoint))
