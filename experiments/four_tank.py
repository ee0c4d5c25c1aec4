"""The four-tank of Berberich, Köhler, Müller and Allgöwer (2021), on 100 data sets.

With terminal equality the loop is practically stable, whether one input or n of each plan are
applied. Without, it diverges on most data sets. A loop has settled if its error after 4,000
steps is below the first and has not grown since step 2,000.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import TANK, TANK_NOISE, Claims, save, tank_controller, tank_data
from jaxtyping import PRNGKeyArray

import djmpc
from djmpc.data.drawing import draw

PUBLISHED = djmpc.Reference(u=[1.0, 1.0], y=[0.65, 0.77])
SCHEMES = {
    "terminal equality, 1-step": {},
    "terminal equality, 4-step": {"steps_per_solve": 4},
    "no terminal ingredient": {"terminal": None},
}


def main() -> None:
    claims, (figure, ax) = Claims(), plt.subplots(figsize=(7, 4), layout="constrained")
    for i, (name, changes) in enumerate(SCHEMES.items()):

        def experiment(key: PRNGKeyArray, changes: dict = changes) -> djmpc.Run:
            keys = jax.random.split(key)
            controller = tank_controller(tank_data(keys[0]), constraints=[], **changes)
            return djmpc.simulate(
                TANK, controller, PUBLISHED, steps=4000, noise=TANK_NOISE, key=keys[1]
            )

        runs = djmpc.monte_carlo(experiment, runs=100, key=jax.random.key(0))
        errors = np.abs(runs.y - runs.y_reference).max(axis=2)
        draw(ax, np.arange(600), errors[:, :600], color=f"C{i}", label=name)
        early, middle, late = (errors[:, end - 100 : end].max(axis=1) for end in (400, 2000, 4000))
        settled = np.sum((late < 1.5 * middle) & (late < errors[:, 0]))
        text = (
            f"{name}: settles on {settled} of 100 data sets; error over steps 300 to 400 has "
            f"median {np.median(early):.3g} and worst {early.max():.3g}"
        )
        if "terminal" in changes:
            claims.check(np.median(early) > 1, text)
        else:
            claims.check(runs.ok.all() and settled == 100 and np.median(early) < 0.02, text)
    ax.set(xlabel="sample", ylabel="distance to the setpoint (median, 5% to 95%)", yscale="log")
    ax.legend()
    save(figure, "four_tank")
    claims.finish()


if __name__ == "__main__":
    main()
