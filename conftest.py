"""Settings for the tests and for the examples in docstrings."""

import os

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import settings

import djmpc

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time is compilation: the problems are tiny.
if not os.environ.get("DJMPC_TEST_OPTIMISED"):
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows.
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

QUICK = (
    "tests/data/",
    "tests/plants/",
    "tests/predictors/test_core_predictors.py",
    "tests/controllers/test_closed_loop.py",
    "tests/deploy/test_realtime.py",
    "tests/deploy/test_adapters.py",
    "tests/deploy/test_python_control.py",
    "tests/identification/test_order.py",
    "tests/test_interface.py",
    "tests/test_released_paths.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(QUICK):
            item.add_marker("quick")


@pytest.fixture(autouse=True, scope="session")
def _names_in_examples(doctest_namespace):
    doctest_namespace.update(djmpc=djmpc, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True, scope="module")
def _release_memory():
    yield
    plt.close("all")
    jax.clear_caches()
