"""Compile the C kernel into the wheel. Without a compiler the wheel is pure Python."""

import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # Importing the module would import djmpc, whose dependencies are not installed yet.
        kernel = runpy.run_path(str(Path(self.root, "djmpc", "solvers", "kernel", "build.py")))
        try:
            library = kernel["build"]()
        except (kernel["BuildError"], OSError) as error:
            self.app.display_warning(f"djmpc will run on JAX alone, without its kernel: {error}")
            return
        # The library uses nothing of Python's, so one wheel serves all its versions.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["tag"] = f"py3-none-{platform}"
        build_data["pure_python"] = False
        build_data["artifacts"].append(library.relative_to(self.root).as_posix())
