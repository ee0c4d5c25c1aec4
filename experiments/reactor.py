"""Online data updates on the stirred-tank reactor and the nonlinear four-tank.

Usage: python experiments/reactor.py [speed [SEED ...]]

`speed` also runs direct-data-driven-mpc (extra `bench`) for a whole run; keep the machine idle.
"""

import sys
import time
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import Claims, save, timed
from jaxtyping import Array, PRNGKeyArray

import djmpc

REACTOR, START, TARGET = djmpc.plants.stirred_tank_reactor(), np.array([0.9492, 0.43]), 0.6519
KEY = jax.random.key(0)
PUBLISHED = {
    name: jnp.array(value, float)
    for name, value in {"lambda_alpha": 3e-6, "lambda_sigma": 1e7, "S": 10.0}.items()
}


def first_inputs(key: PRNGKeyArray) -> Array:
    return djmpc.signals.uniform(120, lower=0.1, upper=1.0, key=key)


def reactor_run(
    p: dict[str, Array], key: PRNGKeyArray, *, steps: int = 3000, freeze_below: Any = 1e-5
) -> djmpc.Run:
    u = first_inputs(key)
    data = djmpc.record(REACTOR, u, x0=START)
    predictor = djmpc.RobustHankel(
        data,
        lag=3,
        horizon=41,
        lambda_alpha=p["lambda_alpha"],
        lambda_sigma=p["lambda_sigma"],
        affine=True,
    )
    inner = np.r_[np.zeros(40), 0.01]  # The last row bounds the equilibrium's input.
    controller = djmpc.MPC(
        predictor,
        djmpc.QuadraticCost(1.0, 0.05) + djmpc.InputMoveCost(1.0),
        constraints=[djmpc.InputBounds(0.1 + inner, 2.0 - inner)],
        terminal=djmpc.ArtificialEquilibrium(p["S"]),
        steps_per_solve=3,
    )
    adaptive = djmpc.AdaptiveMPC(
        controller, increments=True, remember_alpha=True, freeze_below=freeze_below
    )
    return djmpc.simulate(
        REACTOR,
        adaptive,
        djmpc.Reference(y=TARGET),
        steps=steps,
        past=data,
        x0=REACTOR.state_after(u, START),
    )


def final_errors(runs: djmpc.Run) -> np.ndarray:
    return np.abs(runs.y[..., -200:, 0] - TARGET).max(axis=-1)


def tracking(claims: Claims) -> None:
    def study(p: dict[str, Array], runs: int, freeze_below: float = 1e-5) -> djmpc.Run:
        experiment = eqx.Partial(reactor_run, p, freeze_below=jnp.array(freeze_below, float))
        return djmpc.monte_carlo(experiment, runs=runs, key=KEY, chunk_size=2)

    runs, frozen = study(PUBLISHED, 100), study(PUBLISHED, 10, 1e30)
    save(runs.plot(), "reactor")
    errors = final_errors(runs)
    claims.check(
        np.sum(errors < 1e-3) >= 95,
        f"{np.sum(errors < 1e-3)} of 100 seeds within 1e-3 (median {np.median(errors):.1e}); "
        f"{np.sum(~runs.ok)} failed solves",
    )
    claims.check(
        np.all(final_errors(frozen) > 1e-3),
        f"On frozen data the best of 10 is {final_errors(frozen).min():.1e} away",
    )
    for name in ("lambda_alpha", "lambda_sigma"):
        for factor in (0.1, 10):
            runs = study(PUBLISHED | {name: factor * PUBLISHED[name]}, 4)
            sound = np.isfinite(runs.y).all() and np.all((runs.u >= 0.1) & (runs.u <= 2))
            claims.check(
                sound,
                f"{name} × {factor}: inputs finite and bounded; {np.sum(~runs.ok)} of "
                f"{runs.ok.size} steps flagged",
            )


def tuning(claims: Claims) -> None:
    def loss(p: dict[str, Array], key: PRNGKeyArray) -> Array:
        return reactor_run(p, key, steps=900).cost(1.0)

    tuned = djmpc.tune(loss, PUBLISHED, key=jax.random.key(1), steps=8, runs=2, starts=2).params
    before, after = (
        djmpc.monte_carlo(eqx.Partial(loss, p), runs=16, key=jax.random.key(2)).mean()
        for p in (PUBLISHED, tuned)
    )
    listed = ", ".join(f"{name} {value:.2g}" for name, value in tuned.items())
    claims.check(
        after < before,
        f"Cost of 900 steps on new seeds: {before:.2f} published, {after:.2f} tuned ({listed})",
    )


def four_tank(claims: Claims) -> None:
    plant, noise = djmpc.plants.nonlinear_four_tank(), djmpc.BoundedNoise(0.01)
    start, target = (
        plant.state_after(np.full((1000, 2), 30.0)),
        np.repeat([[12.0, 12.0], [15.0, 14.0]], 700, axis=0),
    )

    def experiment(key: PRNGKeyArray) -> djmpc.Run:
        keys = jax.random.split(key, 4)
        u = djmpc.signals.uniform(200, 2, lower=20, upper=40, key=keys[0])
        data = djmpc.record(plant, u, x0=start, noise=noise, key=keys[1])
        controller = djmpc.MPC(
            djmpc.RobustHankel(
                data, lag=4, horizon=30, lambda_alpha=0.5, lambda_sigma=1e5, affine=True
            ),
            djmpc.QuadraticCost(1.0, 2.0),
            constraints=[djmpc.InputBounds(0.0, 60.0)],
            terminal=djmpc.ArtificialEquilibrium(300.0),
            steps_per_solve=2,
        )
        adaptive, reference = (
            djmpc.AdaptiveMPC(controller, dither=3.0, key=keys[2]),
            djmpc.Reference(y=target, preview=False),
        )
        return djmpc.simulate(
            plant,
            adaptive,
            reference,
            steps=1400,
            past=data,
            x0=plant.state_after(u, start),
            noise=noise,
            key=keys[3],
        )

    runs = djmpc.monte_carlo(experiment, runs=8, key=KEY)
    save(runs.plot(), "nonlinear_four_tank")
    errors = np.abs(runs.y - runs.y_reference)[:, np.r_[600:700, 1300:1400]]
    claims.check(
        errors.mean() < 0.3,
        "Four-tank with noise and dither, after steps of 3 and 2 cm: mean error "
        f"{errors.mean():.2f} cm, worst {errors.max():.2f}",
    )


def with_package(key: PRNGKeyArray) -> tuple[float, float]:
    """Return the seconds of direct-data-driven-mpc's run, and its final error."""
    from direct_data_driven_mpc import nonlinear_data_driven_mpc_controller as package

    warnings.simplefilter("ignore")
    u, step = first_inputs(key), jax.jit(lambda x, u: REACTOR.step(x, u))
    x, y = REACTOR.state_after(u, START), np.array(djmpc.record(REACTOR, u, x0=START).y)
    began = time.perf_counter()
    peer = package.NonlinearDataDrivenMPCController(
        n=3,
        m=1,
        p=1,
        u=np.array(u),
        y=y,
        L=40,
        Q=np.kron(np.eye(44), np.diag([1, 0.05])),
        R=np.eye(44),
        S=10 * np.eye(1),
        y_r=np.array([[TARGET]]),
        lamb_alpha=3e-6,
        lamb_sigma=1e7,
        U=np.array([[0.1, 2.0]]),
        Us=np.array([[0.11, 1.99]]),
        alpha_reg_type=package.AlphaRegType.PREVIOUS,
        ext_out_incr_in=True,
        update_cost_threshold=1e-5,
        n_mpc_step=3,
    )
    errors = []
    for t in range(3000):
        if t % 3 == 0:
            try:
                peer.update_and_solve_data_driven_mpc()
            except ValueError:  # It stops at a failed solve; its time is extrapolated.
                return (time.perf_counter() - began) * 3000 / (t + 1), np.inf
        applied = peer.get_optimal_control_input_at_step(t % 3).ravel()
        x, y = step(x, applied)
        peer.store_input_output_measurement(
            applied, np.array(y), peer.get_du_value_at_step(t % 3).ravel()
        )
        errors.append(abs(float(y[0]) - TARGET))
    return time.perf_counter() - began, max(errors[-200:])


def speed(claims: Claims, seeds: list[int]) -> None:
    run = jax.jit(reactor_run)
    run(PUBLISHED, KEY)
    for seed in seeds:
        key = jax.random.fold_in(KEY, seed)
        (ours, found), (theirs, error) = timed(lambda k=key: run(PUBLISHED, k)), with_package(key)
        print(f"Seed {seed}: the package ends {error:.1e} away", flush=True)
        claims.check(
            theirs / ours >= 30,
            f"Seed {seed}: {ours:.2f} s against the package's {theirs:.0f} s, {theirs / ours:.0f} "
            f"times; final errors {final_errors(found):.1e} and {error:.1e}",
        )


if __name__ == "__main__":
    found = Claims()
    if sys.argv[1:2] == ["speed"]:
        speed(found, [int(seed) for seed in sys.argv[2:]] or [0])
    else:
        for part in (tracking, four_tank, tuning):
            part(found)
    found.finish()
