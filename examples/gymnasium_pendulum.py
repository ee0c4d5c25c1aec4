"""Hold Gymnasium's pendulum 0.25 rad from hanging, knowing only a log of torques and angles.

Needs `pip install gymnasium`.
"""

import gymnasium
import jax
import numpy as np

import djmpc

jax.config.update("jax_enable_x64", True)
TARGET = 0.25

environment = gymnasium.make("Pendulum-v1", max_episode_steps=-1)
environment.reset(seed=0)
environment.unwrapped.state = np.array([np.pi, 0.0])  # Hanging, at rest.


def apply(torque: np.ndarray) -> float:
    """Apply a torque for one step, and return the angle from hanging that follows."""
    cosine, sine, _ = environment.step(torque)[0]
    return float(np.arctan2(-sine, -cosine))


torques = np.asarray(djmpc.signals.prbs(200, lower=-0.3, upper=0.3, key=jax.random.key(0)))
data = djmpc.Trajectory(torques, [apply(torque) for torque in torques])
controller = djmpc.MPC(
    djmpc.OffsetFree(djmpc.SPC(data, lag=2, horizon=15)),
    djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(0.01),
    constraints=[djmpc.InputBounds(-2.0, 2.0)],
)

loop, angle = djmpc.RealTime(controller, data, djmpc.Reference(y=TARGET)), 0.0
for _ in range(600):
    torque = loop.step()
    angle = apply(torque)
    loop.observe(torque, angle)
print(f"Final angle: {angle:.3f} rad, for a target of {TARGET}")
