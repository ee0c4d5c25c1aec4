import numpy as np
import pytest

import djmpc
from tests.helpers import compilations
from tests.studies.test_simulation import PLANT, REFERENCE, REST, workload_a


def test_real_time_equals_simulate_and_never_compiles_in_the_loop():
    run = djmpc.simulate(PLANT, workload_a(), REFERENCE, steps=300, past=REST)
    loop, (u, y) = djmpc.RealTime(workload_a(), REST, REFERENCE), map(np.asarray, (run.u, run.y))
    unreachable = djmpc.Reference(5.0, [0.0, 0.0])
    with compilations() as events:
        for t in range(30):
            applied = loop.step()
            assert isinstance(applied, np.ndarray)
            np.testing.assert_allclose(applied, u[t], atol=1e-9)
            loop.observe(applied, y[t])
        for t in range(30, 40):
            loop.observe(u[t], y[t])
        np.testing.assert_allclose(loop.step(), u[40], atol=1e-9)
        loop.reference = unreachable
        with pytest.warns(RuntimeWarning, match="fallback input. No plan meets"):
            loop.step()
        loop.step()
    assert not events
    assert not loop.ok
    assert loop.status == djmpc.Status.infeasible
    with pytest.raises(ValueError, match="same shapes"):
        loop.reference = djmpc.Reference(1.0, 1.0)
    with pytest.raises(ValueError, match="2 inputs and 2 outputs"):
        loop.observe([1.0], [1.0, 2.0])
