"""Exported C, compiled with every warning and both sanitisers, behind the calls of `RealTime`."""

import os
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest

import djmpc

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITISED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
# Leaks could only be the driver's, and the search for them needs a right that containers lack.
WITHOUT_LEAK_SEARCH = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
INIT, STEP, OBSERVE, SET_BOUNDS, SET_PRICE = range(5)

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="There is no C compiler.")


def code(status):
    return int(jax.tree.leaves(status)[0])


def run_in(folder, *command):
    done = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, env=WITHOUT_LEAK_SEARCH, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr[:3000]
    return done.stdout


class Compiled:
    """A context in which the exported controller runs in a process of its own."""

    def __init__(self, controller, folder, **options):
        self.sizes = controller.sizes
        self.exported = djmpc.export_c(controller, folder / "law.c", **options)
        header = (folder / "law.h").read_text()
        calls = {"-DBOUNDED": "law_set_bounds", "-DPRICED": "law_set_price"}
        flags = [*STRICT, *SANITISED, *(flag for flag, call in calls.items() if call in header)]
        driver = Path(__file__).with_name("driver.c")
        run_in(folder, "cc", *flags, "-c", "law.c")
        run_in(folder, "cc", *flags, "-I.", driver, "law.o", "-o", "driver")
        run_in(folder, "cc", *flags, "law_self_test.c", "law.o", "-o", "self_test")
        assert "passed" in run_in(folder, "./self_test")
        self._program = folder / "driver"

    def __enter__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([self._program], env=WITHOUT_LEAK_SEARCH, **pipes)
        return self

    def __exit__(self, *_):
        self._process.communicate()
        assert self._process.returncode == 0

    def init(self, past):
        self.call([INIT], *(np.asarray(signal)[-self.sizes.lag :] for signal in (past.u, past.y)))

    def step(self, u_reference, y_reference):
        return self.call([STEP], u_reference, y_reference)

    def observe(self, u, y):
        self.call([OBSERVE], u, y)

    def set_bounds(self, constraint, lower, upper):
        self.call([SET_BOUNDS, constraint], lower, upper)
        return self.status

    def set_price(self, price):
        self.call([SET_PRICE], price, None)

    def call(self, *arrays):
        for array in arrays:
            values = np.ravel([] if array is None else array).astype(float)
            self._process.stdin.write(np.append(len(values), values).tobytes())
        self._process.stdin.flush()
        m, p, _, _ = self.sizes
        answer = np.frombuffer(self._process.stdout.read(8 * (3 + m + p)))
        self.status, self.iterations, self.state_bytes = answer[:3].astype(int)
        self.missing = answer[3 + m :] != 0
        return answer[3 : 3 + m]
