"""The import path under which the first release's manual names `djmpc.solvers.linalg`."""

from djmpc.solvers.linalg import *  # noqa: F403
