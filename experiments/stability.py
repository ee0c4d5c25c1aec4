"""What each terminal ingredient buys: sections 3.1 and 3.2.1 of the review, measured."""

from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import TANK, TANK_GAIN, TANK_TARGET, Claims, save, tank_controller, tank_data
from jaxtyping import Array, PRNGKeyArray
from matplotlib.axes import Axes
from scipy.optimize import lsq_linear

import djmpc

KEY, COST = jax.random.key(0), djmpc.QuadraticCost(1.0, 0.1)
BOUNDS = [djmpc.InputBounds(-1.0, 1.0), djmpc.OutputBounds(-30.0, 30.0)]
ORIGIN = djmpc.Reference(0.0, 0.0)


@jax.jit
def plans(controller: djmpc.MPC, u: Array, y: Array) -> djmpc.Plan:
    return jax.vmap(lambda u, y: controller.plan(djmpc.Trajectory(u, y), ORIGIN))(u, y)


def ingredients(controller: djmpc.MPC) -> dict[str, djmpc.MPC]:
    found = djmpc.design_terminal(controller, ORIGIN)
    extra = -len(found.F) % 64  # Rows that never bind, so that one compilation serves all plants.
    bounds = (
        np.pad(bound, (0, extra), constant_values=s)
        for bound, s in ((found.lower, -1), (found.upper, 1))
    )
    terminals = {
        "terminal equality": djmpc.TerminalEquality(),
        "terminal set": djmpc.TerminalSet(found.P, np.pad(found.F, ((0, extra), (0, 0))), *bounds),
        "artificial equilibrium": djmpc.ArtificialEquilibrium(10.0),
    }
    return {name: controller.replace(terminal=terminal) for name, terminal in terminals.items()}


def falling_values(ax: Axes, claims: Claims, plants: int = 30) -> None:
    good = 0
    for seed in range(plants):
        rng = np.random.default_rng(seed)
        A, B, C, D = (rng.normal(size=shape) for shape in ((3, 3), (3, 2), (3, 3), (3, 2)))
        plant = djmpc.plants.LinearPlant(1.02 * A / np.abs(np.linalg.eigvals(A)).max(), B, C, D)
        predictor = djmpc.NominalHankel(
            djmpc.record(plant, rng.uniform(-1, 1, (70, 2))), lag=2, horizon=9
        )
        direction = rng.normal(size=3)
        for i, (name, controller) in enumerate(
            ingredients(djmpc.MPC(predictor, COST, constraints=BOUNDS)).items()
        ):
            for size in 10 * 0.7 ** np.arange(20):  # The largest start that is feasible.
                run = djmpc.simulate(plant, controller, ORIGIN, steps=25, x0=size * direction)
                if run.ok[0]:
                    break
            value = np.asarray(
                plans(
                    controller,
                    *(np.stack([s[:-1], s[1:]], 1) for s in map(np.asarray, (run.u, run.y))),
                ).cost
            )
            good += run.ok.all() and np.all(np.diff(value) <= 1e-9 * value[0])
            ax.semilogy(
                value / value[0],
                color=f"C{i}",
                alpha=0.5,
                linewidth=0.8,
                label=None if seed else name,
            )
    ax.set(
        xlabel="sample", ylabel="optimal cost, relative", ylim=(1e-8, 2), title="The value falls"
    )
    ax.legend()
    claims.check(
        good == 3 * plants, f"Always feasible with a falling value: {good} of {3 * plants} loops"
    )


def horizons(ax: Axes, claims: Claims) -> None:
    data, tried = tank_data(KEY, 600, noise=None), [10, 30, 60, 120]
    controllers = (
        djmpc.MPC(djmpc.NominalHankel(data, lag=2, horizon=h), djmpc.QuadraticCost(3.0, 1e-4))
        for h in tried
    )
    radii = [djmpc.diagnose(controller, plant=TANK).spectral_radius for controller in controllers]
    ax.plot(tried, radii, "o-")
    ax.axhline(1, color="k", linewidth=0.8)
    ax.set(xlabel="horizon", ylabel="spectral radius", title="Four-tank, no terminal ingredient")
    claims.check(
        radii[0] > 1 > radii[-1], f"Spectral radius at horizons {tried}: {np.round(radii, 4)}"
    )


def regions(ax: Axes, claims: Claims) -> None:
    plant = djmpc.plants.LinearPlant([[1, 0.3], [0, 0.95]], [[0.045], [0.3]], [[1.0, 0]])
    predictor = djmpc.NominalHankel(
        djmpc.record(plant, djmpc.signals.uniform(80, key=KEY)), lag=2, horizon=7
    )
    position, speed = np.meshgrid(np.linspace(-12, 12, 81), np.linspace(-4, 4, 81))
    y = np.stack([position, position + 0.3 * speed], axis=-1).reshape(-1, 2, 1)
    counts = {}
    for i, (name, controller) in enumerate(
        ingredients(djmpc.MPC(predictor, COST, constraints=BOUNDS)).items()
    ):
        feasible = np.asarray(plans(controller, 0 * y, y).ok).reshape(position.shape)
        ax.contourf(position, speed, feasible, [0.5, 1.5], colors=f"C{i}", alpha=0.45, zorder=3 - i)
        counts[name] = int(feasible.sum())
    ax.set(xlabel="position", ylabel="speed", title="Regions of attraction")
    first, *others = counts.values()
    claims.check(min(others) > first, f"Feasible starts of {position.size}: {counts}")


def noise_levels(axes: list[Axes], claims: Claims) -> None:
    def experiment(p: dict[str, Array], key: PRNGKeyArray) -> tuple[Array, Array]:
        keys, noise = jax.random.split(key, 3), djmpc.BoundedNoise(p["noise"])
        u = p["amplitude"] * djmpc.signals.uniform(400, 2, key=keys[0])
        data = djmpc.record(TANK, u, noise=noise, key=keys[1])
        controller = tank_controller(data, **djmpc.robust_weights(p["noise"]), steps_per_solve=4)
        run = djmpc.simulate(TANK, controller, TANK_TARGET, steps=1000, noise=noise, key=keys[2])
        return jnp.abs(run.y - run.y_reference)[-100:].max(), u

    grid = {"noise": np.logspace(-6, -2, 5), "amplitude": [0.5, 1.0, 2.0, 4.0]}
    errors, inputs = djmpc.sweep(experiment, grid, runs=16, key=KEY)
    errors = np.median(errors, axis=-1)
    margins = [
        djmpc.excitation(djmpc.Trajectory(u, u), 38).smallest_singular_value
        for u in inputs[0, :, 0]
    ]
    axes[0].loglog(grid["noise"], errors[:, 1], "o-")
    axes[0].set(xlabel="noise bound", ylabel="final error (median)", title="Less noise")
    axes[1].semilogy(margins, errors[3], "o-")
    axes[1].set(
        xlabel="smallest singular value of the input", ylabel="final error", title="More excitation"
    )
    listed = [", ".join(f"{e:.1e}" for e in row) for row in (errors[:, 1], errors[3])]
    claims.check(
        np.all(errors[1:, 1] > 3 * errors[:-1, 1]),
        f"Final error at noise 1e-6 to 1e-2: {listed[0]}",
    )
    claims.check(
        np.all(np.diff(errors[3]) < 0), f"At singular values {np.round(margins, 1)}: {listed[1]}"
    )


def tracking(ax: Axes, claims: Claims) -> None:
    target, terminal = np.array([3.0, 0.5]), djmpc.ArtificialEquilibrium(100.0)
    exact = djmpc.NominalHankel(tank_data(KEY, noise=None), lag=4, horizon=30)
    # With workload A's R = 1e-4 and a free equilibrium, the loop on noisy data is unstable.
    controller = tank_controller(tank_data(KEY), terminal=terminal).replace(cost=COST)
    run = djmpc.simulate(
        TANK, controller.replace(predictor=exact), djmpc.Reference(y=target), steps=1500
    )
    gap = np.abs(run.y[-1] - TANK_GAIN @ lsq_linear(TANK_GAIN, target, (-1.2, 2), "bvls").x).max()
    claims.check(
        gap < 1e-6, f"An unreachable target ends {gap:.0e} from the best reachable equilibrium"
    )

    def leaking(x: Array, u: Array) -> Any:
        x, y = TANK.step(x, u)
        return x - 0.002, y

    plant, offsets = djmpc.plants.NonlinearPlant(leaking, states=4, inputs=2), []
    for name, predictor in (
        ("plain", controller.predictor),
        ("OffsetFree", djmpc.OffsetFree(controller.predictor)),
    ):
        run = djmpc.simulate(
            plant, controller.replace(predictor=predictor), djmpc.Reference(y=0.5), steps=6000
        )
        ax.semilogy(error := np.abs(run.y - 0.5).max(axis=1), label=name)
        offsets.append(error[-1])
    ax.set(xlabel="sample", ylabel="error", title="A constant leak")
    ax.legend()
    claims.check(
        offsets[1] < 1e-6,
        f"Offset under a constant leak: {offsets[0]:.0e}, and {offsets[1]:.0e} with OffsetFree",
    )


def main() -> None:
    claims, (figure, axes) = Claims(), plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    falling_values(axes[0, 0], claims)
    regions(axes[0, 1], claims)
    horizons(axes[0, 2], claims)
    noise_levels(axes[1, :2], claims)
    tracking(axes[1, 2], claims)
    save(figure, "stability")
    claims.finish()


if __name__ == "__main__":
    main()
