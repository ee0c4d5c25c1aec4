import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.studies import worker

# A network namespace has nothing but loopback, so neither the coordinator nor gloo can listen
# anywhere else. gloo binds to the host's name, which is why that changes too.
ISOLATED = [
    "unshare",
    "--map-root-user",
    "--net",
    "--uts",
    "--pid",
    "--fork",
    "--kill-child",
    "sh",
    "-ec",
]
SETUP = "ip link set lo up; hostname localhost"


@pytest.fixture(scope="module")
def on_one_device(tmp_path_factory):
    return worker.results(tmp_path_factory.mktemp("one"))


def test_two_devices(on_one_device, tmp_path):
    subprocess.run([sys.executable, worker.__file__, tmp_path, "2"], check=True, timeout=300)
    np.testing.assert_allclose(np.load(tmp_path / "result0.npy"), on_one_device, rtol=1e-9)


def test_two_hosts(on_one_device, tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, SETUP]).returncode:
        pytest.skip("cannot make a network namespace here")
    script = f'{SETUP}; "$@" 0 & first=$!; "$@" 1; wait $first'
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [*ISOLATED, script, "sh", sys.executable, worker.__file__, tmp_path, "1"]
    subprocess.run(command, check=True, timeout=300, env=direct)
    for host in (0, 1):
        np.testing.assert_allclose(
            np.load(tmp_path / f"result{host}.npy"), on_one_device, rtol=1e-9
        )
