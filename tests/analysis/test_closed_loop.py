import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import djmpc
from djmpc.plants import LinearPlant
from tests.analysis.oracle import Oracle
from tests.helpers import System, central_difference, random_system

SIZES = {"lag": 3, "horizon": 8}
SYSTEM = random_system(np.random.default_rng(0))
PLANT = SYSTEM.plant
LOG, _ = SYSTEM.log(np.random.default_rng(1), 200, noise=0.05)
EXACT, _ = SYSTEM.log(np.random.default_rng(1), 200)
SPC = djmpc.SPC(LOG, **SIZES)
COST = djmpc.QuadraticCost([1.0, 2.0, 0.5], 0.1)
MOVES = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(0.3)
TARGET = djmpc.Reference([0.2, -0.1], [1.0, 0.5, -0.5])


@jax.jit
def build(log, weights):
    predictor = djmpc.RobustHankel(log, **SIZES, lambda_alpha=weights["alpha"], lambda_sigma=100.0)
    return djmpc.MPC(predictor, djmpc.QuadraticCost(weights["Q"], weights["R"]))


def drawn(seed, m, p):
    """Return a plant, its noisy log and some weights. Every third loop is on another plant."""
    rng = np.random.default_rng(seed)
    system = random_system(rng, m=m, p=p, radius=rng.uniform(0.5, 1.0))
    log, _ = system.log(rng, 150, noise=0.05)
    if seed % 3 == 0:
        system = system._replace(
            A=system.A * rng.uniform(0.8, 1.4), B=system.B * rng.uniform(-2, 6)
        )
    weights = {"alpha": 10 ** rng.uniform(-1, 1), "R": 10 ** rng.uniform(-2, 0)}
    return system, log, weights | {"Q": rng.uniform(0.5, 2, p)}


@jax.jit
def figures(log, values):
    plant = LinearPlant(*values["plant"])
    loop = djmpc.closed_loop(build(log, values), plant)
    reference = djmpc.Reference(0.2, 1.0)
    variance = np.linspace(0.5, 1.5, plant.outputs)
    return {
        "radius": loop.spectral_radius,
        "offset": loop.offset(reference),
        "variance": loop.output_variance(variance),
        "peak": loop.peak_sensitivity,
        "gains": loop.gain_margin,
        "delays": loop.delay_margin,
        "transient": loop.transient_cost(2.0, 0.3, reference=reference),
    }


@jax.jit
def derivatives(log, values, direction):
    return jax.jvp(lambda values: figures(log, values), (values,), (direction,))[1]


def check_against_python_control(found, oracle):
    variance = np.linspace(0.5, 1.5, len(found["offset"]))
    np.testing.assert_allclose(found["variance"], oracle.output_variance(variance), rtol=1e-7)
    assert found["peak"] == pytest.approx(oracle.peak_sensitivity, rel=1e-7)
    for channel, (lower, upper) in enumerate(np.asarray(found["gains"])):
        for factor in np.linspace(lower, min(upper, 1e3), 8)[1:-1]:
            assert oracle.radius_with(channel, factor) < 1
        for edge in {lower, upper} - {0, np.inf}:
            assert oracle.radius_with(channel, edge) == pytest.approx(1, abs=1e-7)
        delay = float(found["delays"][channel])
        assert delay == pytest.approx(oracle.delay_margin(channel), rel=1e-4)
        assert oracle.radius_with(channel, delay=int(min(delay - 1e-6, 20))) < 1


def check_against_a_run(found, controller, system):
    rest = djmpc.Trajectory(np.zeros((3, system.B.shape[1])), np.zeros((3, len(system.C))))
    reference = djmpc.Reference(0.2, 1.0)
    run = djmpc.simulate(system.plant, controller, reference, steps=20_000, past=rest)
    u, y = np.asarray(run.u), np.asarray(run.y)
    np.testing.assert_allclose(found["offset"], y[-1] - 1, atol=1e-8)
    transient = 2 * np.sum((y - y[-1]) ** 2) + 0.3 * np.sum((u - u[-1]) ** 2)
    assert found["transient"] == pytest.approx(transient, rel=1e-7)


@pytest.mark.parametrize(("m", "p", "seeds"), [(2, 3, range(50)), (2, 1, range(50, 100))])
def test_every_figure_and_its_derivative_on_random_plants(m, p, seeds):
    stable = 0
    for seed in seeds:
        system, log, weights = drawn(seed, m, p)
        values = weights | {"plant": tuple(system)}
        found = figures(log, values)
        oracle = Oracle(build(log, weights), system)
        assert found["radius"] == pytest.approx(oracle.radius, rel=1e-8), seed
        if oracle.radius < 1:
            stable += 1
            check_against_python_control(found, oracle)
            check_against_a_run(found, build(log, weights), system)
        else:
            assert all(np.isposinf(found[name]).all() for name in ("offset", "variance", "peak"))

        rng = np.random.default_rng(seed)
        direction = jax.tree.map(lambda x: x * rng.normal(size=np.shape(x)), values)  # noqa: B023
        for name, slope in derivatives(log, values, direction).items():
            finite = np.isfinite(found[name])

            def figure(values, name=name, log=log, finite=finite):
                return np.where(finite, figures(log, values)[name], 0)

            expected = central_difference(figure, values, direction)
            np.testing.assert_allclose(slope, expected, 1e-4, 1e-6, err_msg=f"{name}, {seed}")
    assert 30 <= stable < 50


def test_reverse_mode_in_a_batch_equals_forward_mode():
    def total(values, log):
        return sum(jnp.sum(jnp.tanh(value)) for value in figures(log, values).values())

    cases = [drawn(seed, 2, 1) for seed in range(50, 62)]
    logs = jax.tree.map(lambda *leaves: np.stack(leaves), *(log for _, log, _ in cases))
    each = [weights | {"plant": tuple(system)} for system, _, weights in cases]
    gradients = jax.jit(jax.vmap(jax.grad(total)))(
        jax.tree.map(lambda *leaves: np.stack(leaves), *each), logs
    )
    for i, (values, (_, log, _)) in enumerate(zip(each, cases, strict=True)):
        found = figures(log, values)
        slopes = derivatives(log, values, values)
        forward = sum(np.sum((1 - np.tanh(found[name]) ** 2) * slopes[name]) for name in found)
        products = jax.tree.map(lambda all, value: np.sum(all[i] * value), gradients, values)  # noqa: B023
        assert sum(jax.tree.leaves(products)) == pytest.approx(float(forward), rel=1e-7)


def test_margins_of_one_loop_are_those_of_python_control():
    system = System(*map(np.array, ([[1.1, 0.3], [0, 0.7]], [[0], [1.0]], [[1.0, 0]], [[0.0]])))
    controller = djmpc.MPC(djmpc.StateSpace(system.plant, lag=2, horizon=10), MOVES)
    oracle = Oracle(controller, system)
    response = control.frd(-oracle.feedback * oracle.plant, np.linspace(1e-3, 3.1, 2000))
    gains, phases, _, _, crossovers, _ = control.stability_margins(response, returnall=True)
    loop = djmpc.closed_loop(controller, system.plant)
    ((lower, upper),) = loop.gain_margin
    assert upper == pytest.approx(gains[gains > 1].min(), 1e-4)
    assert lower == pytest.approx(1 / control.dcgain(oracle.feedback * oracle.plant), 1e-4)
    assert loop.delay_margin[0] == pytest.approx(
        np.min(np.radians(phases % 360) / crossovers), 1e-4
    )


CONTROLLERS = {
    "three steps a solve": lambda: djmpc.MPC(SPC, COST, steps_per_solve=3),
    "affine": lambda: djmpc.MPC(
        djmpc.SPC(djmpc.Trajectory(LOG.u + 5, LOG.y - 7), **SIZES, affine=True), COST
    ),
    "offset-free": lambda: djmpc.MPC(djmpc.OffsetFree(SPC, 0.05), MOVES, steps_per_solve=2),
    "artificial": lambda: djmpc.MPC(
        djmpc.SPC(EXACT, **SIZES), COST, terminal=djmpc.ArtificialEquilibrium(10.0)
    ),
    "disturbance": lambda: djmpc.MPC(SPC, COST, constraints=djmpc.MeasuredDisturbance([1])),
    "pinned input": lambda: djmpc.MPC(
        SPC, COST, constraints=djmpc.InputBounds([-99, 0.3], [99, 0.3])
    ),
    "soft, OSQP": lambda: djmpc.MPC(
        SPC, COST, constraints=djmpc.Soft(djmpc.OutputBounds(-99, 99)), solver=djmpc.OSQP()
    ),
    "economic": lambda: djmpc.MPC(SPC, djmpc.EconomicCost(u=0.3, y=-1.0, H=np.ones(5))),
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_each_kind_of_controller_against_its_runs(name):
    controller = CONTROLLERS[name]()
    loop = djmpc.closed_loop(controller, PLANT)
    lag = controller.sizes.lag
    rest = djmpc.Trajectory(np.zeros((lag, 2)), np.zeros((lag, 3)))

    def run(reference, noise):
        return djmpc.simulate(PLANT, controller, reference, steps=1200, past=rest, noise=noise)

    quiet = np.zeros((1200, 3))
    stepped = run(TARGET, quiet)
    still = run(djmpc.Reference(np.zeros(2), np.zeros(3)), quiet)
    assert stepped.ok.all()
    np.testing.assert_allclose(loop.offset(TARGET), stepped.y[-6:].mean(0) - TARGET.y, atol=1e-6)
    response = loop.step_response(TARGET, steps=50)
    np.testing.assert_allclose(response.u, (stepped.u - still.u)[:50], atol=1e-6)
    np.testing.assert_allclose(response.y, (stepped.y - still.y)[:50], atol=1e-6)

    # The variance is the energy of the responses to a pulse on each channel, at each phase.
    steps = controller.steps_per_solve
    energy = np.zeros(5)
    for phase, channel in np.ndindex(steps, 3):
        pulse = quiet.copy()
        pulse[phase, channel] = 0.1 * (1 + channel)
        pulsed = run(TARGET, pulse)
        energy += np.sum(np.c_[pulsed.u - stepped.u, pulsed.y - stepped.y] ** 2, axis=0) / steps
    variance = (0.1 * np.arange(1, 4)) ** 2
    found = np.r_[loop.input_variance(variance), loop.output_variance(variance)]
    np.testing.assert_allclose(found, energy, rtol=1e-5, atol=1e-12)
    last = jax.tree.map(lambda rows: rows[-6:], stepped)
    expected = last.cost(2.0, 0.3) / 6 + energy @ [0.3, 0.3, 2, 2, 2]
    average = loop.average_cost(2.0, 0.3, reference=TARGET, noise_variance=variance)
    assert average == pytest.approx(float(expected), rel=1e-5)


def test_a_load_acts_like_a_constant_state_of_the_plant():
    load = np.array([0.3, -0.2])
    A, B, C, D = SYSTEM
    loaded = LinearPlant(
        np.block([[A, B], [np.zeros((2, 3)), np.eye(2)]]),
        np.r_[B, np.zeros((2, 2))],
        np.c_[C, D],
        D,
    )
    controller = djmpc.MPC(SPC, COST, steps_per_solve=2)
    rest = djmpc.Trajectory(np.zeros((3, 2)), np.zeros((3, 3)))
    x0 = np.r_[np.zeros(3), load]
    run = djmpc.simulate(loaded, controller, djmpc.Reference(), steps=300, past=rest, x0=x0)
    loop = djmpc.closed_loop(controller, PLANT)
    np.testing.assert_allclose(loop.step_response(load=load, steps=300).y, run.y, atol=1e-9)
    np.testing.assert_allclose(loop.offset(djmpc.Reference(), load=load), run.y[-2:].mean(0))
    assert djmpc.closed_loop(controller, loaded).spectral_radius == pytest.approx(
        loop.spectral_radius
    )


def test_with_several_steps_a_solve_the_peak_is_a_gain_and_the_margins_are_safe():
    system, log, weights = drawn(52, 2, 1)
    controller = build(log, weights).replace(steps_per_solve=3)
    loop = djmpc.closed_loop(controller, system.plant)
    rest = djmpc.Trajectory(np.zeros((3, 2)), np.zeros((3, 1)))

    def measured(noise):
        settings = {"steps": len(noise), "past": rest, "noise": noise}
        return djmpc.simulate(system.plant, controller, djmpc.Reference(), **settings).y_measured

    over_time = jax.vmap(measured)(np.eye(600)[..., None])[..., 0]
    assert loop.peak_sensitivity == pytest.approx(np.linalg.norm(over_time, 2), rel=2e-3)

    A, B, C, D = system
    lower, upper = np.asarray(loop.gain_margin[0])
    assert lower < 0.9
    for factor in (lower, min(upper, 1e3)):
        plant = LinearPlant(A, B * [factor, 1], C, D * [factor, 1])
        assert djmpc.closed_loop(controller, plant).spectral_radius < 1
    # Mixing an input with its last value changes it by that share of its moves.
    share = min(float(loop.delay_margin[0]), 1)
    assert share > 0.05
    mixed = LinearPlant(
        np.block([[A, share * B[:, :1]], [np.zeros((1, 4))]]),
        np.r_[B * [1 - share, 1], [[1, 0]]],
        np.c_[C, share * D[:, :1]],
        D * [1 - share, 1],
    )
    assert djmpc.closed_loop(controller, mixed).spectral_radius < 1


@pytest.mark.parametrize("hidden", [[[1.0]], [[1.3]], [[1.0, 1.0], [0.0, 1.0]]])
@pytest.mark.parametrize("kind", ["unseen", "unreached"])
def test_a_plants_hidden_modes_do_not_count(kind, hidden):
    rng = np.random.default_rng(2)
    hidden = np.pad(hidden, (0, 2 - len(hidden)))
    A = block_diag(SYSTEM.A, hidden)
    B = np.r_[SYSTEM.B, rng.normal(size=(2, 2)) * (kind == "unseen")]
    C = np.c_[SYSTEM.C, rng.normal(size=(3, 2)) * (kind == "unreached")]
    controller = djmpc.MPC(SPC, COST)
    expected = djmpc.closed_loop(controller, PLANT)
    for T in (np.eye(5), rng.normal(size=(5, 5)), np.diag(10.0 ** rng.integers(-6, 6, 5))):
        plant = LinearPlant(T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T), SYSTEM.D)
        loop = djmpc.closed_loop(controller, plant)
        assert loop.spectral_radius == pytest.approx(expected.spectral_radius)
        np.testing.assert_allclose(loop.offset(TARGET), expected.offset(TARGET))
        np.testing.assert_allclose(loop.output_variance(1.0), expected.output_variance(1.0))


def test_averages_that_no_input_depends_on_do_not_count():
    plant = LinearPlant([[0.5]], [[1.0]], [[1.0]])

    def controller(rate):
        model = djmpc.StateSpace(LinearPlant([[0.5]], [[0.4]], [[1.0]]), lag=1, horizon=4)
        return djmpc.MPC(djmpc.OffsetFree(model, rate), MOVES)

    def radius(rate):
        return djmpc.closed_loop(controller(rate), plant).spectral_radius

    y = djmpc.simulate(plant, controller(0.01), djmpc.Reference(), steps=300, x0=1.0).y[:, 0]
    assert radius(0.01) == pytest.approx(float(y[-1] / y[-101]) ** 0.01, abs=1e-7)
    assert abs(radius(0.01) - 0.99) > 1e-3
    assert jax.grad(radius)(0.01) == pytest.approx(central_difference(radius, 0.01, 1.0), rel=1e-5)


def test_redundant_inputs_may_drift_while_the_output_settles():
    system = System(np.diag([0.9, 0.5]), np.eye(2), np.ones((1, 2)), np.zeros((1, 2)))
    controller = djmpc.MPC(djmpc.StateSpace(system.plant, lag=2, horizon=6), MOVES)
    loop = djmpc.closed_loop(controller, system.plant)
    assert loop.spectral_radius == pytest.approx(1)
    assert not loop.stable
    assert np.isposinf(loop.input_variance(1.0)).all()
    assert loop.offset(djmpc.Reference(y=1.0)) == pytest.approx(0, abs=1e-9)
    pulse = np.eye(400, 1)
    run = djmpc.simulate(system.plant, controller, djmpc.Reference(), steps=400, noise=pulse)
    assert loop.output_variance(1.0)[0] == pytest.approx(float(np.sum(run.y**2)))


def test_a_singular_cost_has_the_law_of_its_solver():
    plant = SYSTEM._replace(D=0 * SYSTEM.D).plant
    model = djmpc.StateSpace(plant, **SIZES)
    controller = djmpc.MPC(model, djmpc.QuadraticCost(1.0, 0.0), solver=djmpc.Proximal())
    run = djmpc.simulate(plant, controller, TARGET, steps=30)
    response = djmpc.closed_loop(controller, plant).step_response(TARGET, steps=30)
    np.testing.assert_allclose(response.u, run.u, atol=1e-6)


def test_derivatives_at_repeated_poles_are_finite():
    def figures(R, plant):
        controller = djmpc.MPC(
            djmpc.StateSpace(plant, lag=2, horizon=3), djmpc.QuadraticCost(R[0], R[1])
        )
        loop = djmpc.closed_loop(controller, plant)
        return jnp.r_[loop.spectral_radius, loop.peak_sensitivity, loop.output_variance(1.0)]

    slopes = jax.jit(jax.jacrev(figures))
    twins = LinearPlant(0.9 * np.eye(2), np.eye(2), np.eye(2))
    weights = np.array([1.0, 2.0])
    expected = central_difference(lambda R: figures(R, twins), weights, np.array([0.0, 1.0]))
    np.testing.assert_allclose(slopes(weights, twins)[:, 1], expected, rtol=1e-5)
    for pole in (0.0, 0.9, 1.0, 1.2):  # Without Q the loop keeps the plant's Jordan block.
        chain = LinearPlant([[pole, 1.0], [0, pole]], np.eye(2), np.eye(2))
        assert np.isfinite(slopes(np.array([0.0, 1.0]), chain)).all()
        assert figures(np.array([0.0, 1.0]), chain)[0] == pytest.approx(pole, abs=1e-4)


def test_a_batch_of_loops_gives_a_batch_of_figures():
    controller = djmpc.MPC(SPC, COST)

    def loop(gain, R):
        changed = eqx.tree_at(lambda mpc: mpc.cost.R, controller, jnp.asarray(R))
        return djmpc.closed_loop(changed, LinearPlant(SYSTEM.A, gain * SYSTEM.B, *SYSTEM[2:]))

    batch = jax.vmap(loop)(np.array([1.0, 1.1, 1.0]), np.array([0.1, 0.2, -1.0]))
    np.testing.assert_allclose(batch.offset(TARGET)[1], loop(1.1, 0.2).offset(TARGET))
    assert batch.ok.tolist() == batch.stable.tolist() == [True, True, False]
    assert np.isposinf([batch.spectral_radius[2], *batch.output_variance(1.0)[2]]).all()
    with pytest.raises(ValueError, match="this is a batch"):
        batch.plot()


def test_the_picture_and_the_export():
    controller = djmpc.MPC(SPC, COST)
    loop = djmpc.closed_loop(controller, PLANT)
    assert len(loop.plot().axes) == 4
    system = djmpc.to_control(loop, dt=0.5)
    assert system.dt == 0.5
    given = np.tile(np.r_[TARGET.u, TARGET.y, np.zeros(5)][:, None], 20)
    given[-3:] = np.random.default_rng(0).normal(size=(3, 20))
    rest = djmpc.Trajectory(np.zeros((3, 2)), np.zeros((3, 3)))
    run = djmpc.simulate(PLANT, controller, TARGET, steps=20, past=rest, noise=given[-3:].T)
    outputs = control.forced_response(system, inputs=given).outputs
    np.testing.assert_allclose(np.asarray(outputs).T, np.c_[run.u, run.y], atol=1e-9)
    assert (system.input_labels[-1], system.output_labels[2]) == ("noise[2]", "y[0]")


def test_it_says_where_it_does_not_apply():
    controller = djmpc.MPC(SPC, COST)
    exact = djmpc.MPC(djmpc.NominalHankel(EXACT, **SIZES), COST, terminal=djmpc.TerminalEquality())
    loop = djmpc.closed_loop(exact, PLANT)
    nonlinear = djmpc.plants.NonlinearPlant(PLANT.step, states=3, inputs=2)
    other = SYSTEM._replace(A=0.9 * SYSTEM.A).plant
    calls = {
        "takes an MPC": lambda: djmpc.closed_loop(djmpc.NetworkedMPC(controller), PLANT),
        "linear cost": lambda: djmpc.closed_loop(djmpc.MPC(SPC, djmpc.EconomicCost(u=1.0)), PLANT),
        "LinearPlant": lambda: djmpc.closed_loop(controller, nonlinear),
        "2 inputs and 2 outputs": lambda: djmpc.closed_loop(controller, djmpc.plants.four_tank()),
        "no trajectory": lambda: djmpc.closed_loop(exact, other),
        "noisy measurements": lambda: loop.output_variance(1.0),
        "is an equilibrium": lambda: loop.offset(TARGET),
        "negative": lambda: loop.output_variance(-1.0),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
    u = np.array([0.2, 0.1])
    np.testing.assert_allclose(loop.offset(djmpc.Reference(u, SYSTEM.steady(u))), 0, atol=1e-9)
