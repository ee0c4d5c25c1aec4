"""Exported controllers on a Cortex-M4 and M7: cross-compiled, and self-tested under QEMU.

Usage: python experiments/embedded.py

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. Flash is the
controller's code and constants. RAM is its state and the deepest stack of the self-test. The
iterations are the most in a step of that run. An emulator says nothing about time.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
from common import TANK_TARGET, Claims, at_rest, tank_controller, tank_data
from processes.named import CASES

import djmpc

FIRMWARE = Path(__file__).resolve().parent / "firmware"
FLAGS = ["-std=c99", "-O2", "-mthumb", "-mfloat-abi=hard", "-Wall", "-Wextra", "-Werror"]
TOOLS = "arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm"
FLASH = 1024 * 1024
RAM = 128 * 1024
"""Those of a common Cortex-M4, such as an STM32F405."""


class Target(NamedTuple):
    """A core, the precision that its floating-point unit has, and QEMU's board for it."""

    core: str
    unit: str
    precision: Literal["double", "float"]
    board: str


TARGETS = [
    Target("cortex-m4", "fpv4-sp-d16", "float", "mps2-an386"),
    Target("cortex-m7", "fpv5-d16", "double", "mps2-an500"),
]


def workloads() -> dict[str, tuple[djmpc.MPC, dict[str, Any]]]:
    """Return each controller, with the options of its export."""
    tank = tank_controller(tank_data(jax.random.key(0)))
    column = CASES["wood_berry"]
    lower, upper = column.bounds
    log = djmpc.Trajectory(*column.log, dt=column.plant.dt)
    design = djmpc.design_controller(
        log, setpoint=column.setpoint, input_min=lower, input_max=upper
    )
    if not design.ok or design.controller is None:
        sys.exit(design.verdict)
    return {
        "Workload A": (tank, {"past": at_rest(4), "reference": TANK_TARGET}),
        "Wood-Berry": (design.controller, {}),
    }


def output_of(folder: Path, *command: str | Path) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    if done.returncode:
        sys.exit(f"{command[0]} failed.\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def self_test(folder: Path, target: Target) -> dict[str, int]:
    """Build the exported files into firmware, run it, and return what it reports."""
    compiler = ["arm-none-eabi-gcc", *FLAGS, f"-mcpu={target.core}", f"-mfpu={target.unit}"]
    output_of(folder, *compiler, "-pedantic", "-DLAW_NO_MAIN", "-c", "law.c", "law_self_test.c")
    board = ["-nostartfiles", "-T", FIRMWARE / "board.ld", FIRMWARE / "board.c"]
    output_of(folder, *compiler, "-I.", *board, "law.o", "law_self_test.o", "-o", "firmware.elf")
    emulator = ["qemu-system-arm", "-M", target.board, "-nographic", "-nic", "none", "-semihosting"]
    lines = output_of(folder, *emulator, "-kernel", "firmware.elf").splitlines()
    words = [line.split() for line in lines]
    figures = {row[0]: int(row[1]) for row in words if len(row) == 2}
    text, data, bss = output_of(folder, "arm-none-eabi-size", "law.o").splitlines()[1].split()[:3]
    return figures | {"flash": int(text), "globals": int(data) + int(bss)}


def main() -> None:
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        sys.exit(f"{', '.join(missing)} cannot be found.\n\n{__doc__}")
    claims = Claims()
    for label, (controller, options) in workloads().items():
        for target in TARGETS:
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                exported = djmpc.export_c(
                    controller, folder / "law.c", precision=target.precision, **options
                )
                found = self_test(folder, target)
            ram = found["state"] + found["stack"]
            case = f"{label}, {target.core}, {target.precision}"
            if exported.simulated_error is not None:
                print(
                    f"{case}: float moves an input by {exported.simulated_error:.1g} of its spread"
                )
            claims.check(
                found["failed"] == 0,
                f"{case}: self-test, with at most {found['iterations']} iterations in a step",
            )
            claims.check(
                found["flash"] <= FLASH and ram <= RAM,
                f"{case}: {found['flash'] / 1024:.0f} KiB of flash, {ram / 1024:.1f} KiB of RAM "
                f"with {found['stack']} bytes of stack",
            )
            claims.check(
                (found["state"], found["globals"]) == (exported.state_bytes, 0),
                f"{case}: a state of {found['state']} bytes, as its header says, and no global",
            )
    claims.finish()


if __name__ == "__main__":
    main()
