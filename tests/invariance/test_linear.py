import functools

import numpy as np
import pytest

from tests.invariance.cases import CASES, Bench
from tests.units import check_invariance


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CASES)
def test_the_loop_is_the_same_in_any_units(name, dtype):
    case = CASES[name]
    for bench in (Bench.drawn(0), Bench.drawn(1, feedthrough=0)):
        check_invariance(functools.partial(case.run, bench), bench.exact, dtype, **case.draws)
