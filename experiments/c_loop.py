"""The fastest peer: a workload's closed loops in C, around warm-started DAQP."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import daqp
import numpy as np
from peers import smallest_form
from workloads import KEY, RUNS, Workload

import djmpc


class CLoop:
    """Compiled for this processor and these sizes. Its set-up and its noise are not timed."""

    def __init__(self, workload: Workload) -> None:
        sizes, plant = workload.controller.sizes, workload.plant
        form = smallest_form(workload.controller)
        run = workload.run(KEY)
        arrays = (
            np.linalg.cholesky(form.covariance),
            form.optimum[:, 1:].T,  # These workloads have no constant term.
            form.lower,
            form.upper,
            plant.A,
            plant.B,
            plant.C,
            np.hstack([run.u_reference, run.y_reference]),
            djmpc.monte_carlo(workload.noise, runs=RUNS, key=KEY, progress=False),
        )
        self._steps = workload.steps
        self._arrays = [np.ascontiguousarray(array) for array in arrays]
        self._pointers = (ctypes.c_void_p * len(arrays))(*(a.ctypes.data for a in self._arrays))
        self._loops = _compile(
            ROWS=len(form.lower),
            STATES=plant.states,
            INPUTS=sizes.inputs,
            OUTPUTS=sizes.outputs,
            LAG=sizes.lag,
        ).closed_loops
        self._loops.restype = ctypes.c_double

    def __call__(self) -> float:
        """Run every loop, and return the mean sum of squared errors."""
        return self._loops(self._pointers, RUNS, self._steps)


def _compile(**sizes: int) -> ctypes.CDLL:
    source = Path(__file__).with_name("daqp_loop.c")
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
    flags += [f"-D{name}={size}" for name, size in sizes.items()]
    with tempfile.TemporaryDirectory() as folder:
        compiled, library = Path(folder, "loop.o"), Path(folder, "loop.so")
        subprocess.run(["cc", *flags, "-c", source, "-o", compiled], check=True)
        # Linking with -ffast-math would change the rounding mode of this whole process.
        subprocess.run(["cc", "-shared", compiled, daqp.__file__, "-o", library], check=True)
        return ctypes.CDLL(str(library))
