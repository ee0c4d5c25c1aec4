import ctypes
import shutil
import subprocess

import jax
import numpy as np
import pytest

import djmpc
from tests.helpers import check_gradient, random_system
from tests.literal import Literal

RNG = np.random.default_rng(0)
SYSTEM = random_system(RNG, n=2, m=1, p=2)
DATA, COST, BOX = SYSTEM.log(RNG)[0], djmpc.QuadraticCost(1.0, 0.1), djmpc.InputBounds(-1.0, 0.8)
EXACT, OUTPUTS = (
    djmpc.NominalHankel(DATA, lag=1, horizon=3),
    djmpc.OutputBounds(-1.5, [1.0, np.inf]),
)
NOISY = djmpc.RobustHankel(
    SYSTEM.log(RNG, noise=0.05)[0], lag=2, horizon=3, lambda_alpha=0.1, lambda_sigma=100.0
)
CASES = {
    "free": djmpc.MPC(EXACT, COST),
    "bounds": djmpc.MPC(EXACT, COST, constraints=[BOX, OUTPUTS]),
    "degenerate": djmpc.MPC(
        djmpc.NominalHankel(DATA, lag=2, horizon=3),
        COST,
        constraints=[BOX, BOX, djmpc.RateBounds(-0.5, 0.5)],
    ),
    "terminal": djmpc.MPC(
        djmpc.SPC(DATA, lag=1, horizon=5),
        COST,
        constraints=BOX,
        terminal=djmpc.ArtificialEquilibrium(5.0),
    ),
    "soft": djmpc.MPC(
        NOISY, COST, constraints=djmpc.Soft(djmpc.OutputBounds(-np.inf, [1.0, np.inf]))
    ),
}


def compiled(explicit, folder):
    djmpc.export_c(explicit, folder / "law.c", name="law")
    flags = "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-nostdinc", "-shared"
    subprocess.run(["cc", *flags, "-fPIC", folder / "law.c", "-o", folder / "law.so"], check=True)
    function = ctypes.CDLL(folder / "law.so").law
    function.argtypes = 5 * [np.ctypeslib.ndpointer(float, flags="C")]
    return function


@pytest.mark.parametrize("case", CASES)
def test_the_table_and_its_c_equal_the_online_solution(case, tmp_path):
    online, rng = CASES[case], np.random.default_rng(1)
    explicit, windows = djmpc.ExplicitMPC(online), [SYSTEM.log(rng, 2)[0] for _ in range(300)]
    u, y = (np.array([getattr(w, s)[-online.sizes.lag :] for w in windows]) for s in "uy")
    y[0], y[1], targets = np.nan, y[1] + 0.1, 2 * rng.normal(size=(300, 3))

    def answers(controller):
        def one(u, y, target):
            state = controller.init(djmpc.Trajectory(u, y))
            u, _, info = controller.step(state, djmpc.Reference(target[:1], target[1:]))
            return u, info.ok

        return jax.jit(jax.vmap(one))(u, y, targets)

    (expected, ok), found = answers(online), answers(explicit)
    assert 0.3 < ok.mean() < 1
    np.testing.assert_array_equal(found[1], ok)
    np.testing.assert_allclose(found[0], expected, atol=1e-10)
    if not shutil.which("cc"):
        pytest.skip("There is no C compiler.")
    law, inputs = compiled(explicit, tmp_path), np.zeros((300, 1))
    used = [
        law(*row)
        for row in zip(u, y, targets[:, :1].copy(), targets[:, 1:].copy(), inputs, strict=True)
    ]
    np.testing.assert_array_equal(np.array(used) >= 0, ok)
    np.testing.assert_allclose(inputs, expected, atol=1e-10)
    assert len(set(used)) > min(explicit.regions, 5)


def test_it_closes_the_loop_of_the_true_model_and_has_its_gradient(tmp_path):
    djmpc.save(djmpc.ExplicitMPC(CASES["bounds"]), tmp_path / "c")
    explicit, target = djmpc.load(tmp_path / "c"), np.array([1.5, -0.5])

    def run(point):
        return djmpc.simulate(SYSTEM.plant, explicit, djmpc.Reference(y=point["y"]), steps=4)

    found = run({"y": target})
    for t in range(4):
        literal = Literal(DATA, 1, 3).model(SYSTEM, SYSTEM.respond(found.u[:t])[1])
        literal.tracking(1.0, 0.1, 0.0, target).bound(literal.u_future, -1.0, 0.8)
        literal.bound(literal.y_future, -1.5, [1.0, np.inf]).solve()
        np.testing.assert_allclose(found.u[t], literal.u_future.value[0], atol=1e-7)
    check_gradient(lambda point: run(point).u.sum(), {"y": target / 3}, RNG)
    with pytest.raises(ValueError, match="setpoints only"):
        run({"y": np.ones((5, 2))})
    with pytest.raises(ValueError, match="C identifier"):
        djmpc.export_c(explicit, tmp_path / "law.c", name="class")


def test_a_box_on_three_inputs_has_27_regions_and_no_more_are_allowed():
    controller = djmpc.MPC(EXACT, COST, constraints=BOX)
    assert djmpc.ExplicitMPC(controller, max_regions=27).regions == 3**3
    with pytest.raises(ValueError, match="more than max_regions = 26"):
        djmpc.ExplicitMPC(controller, max_regions=26)
    with pytest.raises(ValueError, match="No window"):
        djmpc.ExplicitMPC(controller.replace(constraints=[BOX, djmpc.InputBounds(2.0, 3.0)]))
