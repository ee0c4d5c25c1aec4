"""The `djmpc` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import matplotlib

from djmpc.app.demo import demo


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    parser = argparse.ArgumentParser(prog="djmpc", description="Data-driven MPC from logged data.")
    command = parser.add_subparsers(required=True).add_parser("demo", help="tune a controller")
    command.add_argument("--picture", type=Path, default=Path("djmpc-demo.png"))
    command.add_argument("--runs", type=int, default=1000)
    command.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("Agg")
    figures = demo(
        options.picture,
        seed=options.seed,
        runs=options.runs,
        say=lambda text: print(text, file=sys.stderr),
    )
    print(f"{'':16}{'before':>12}{'after':>12}")
    for name, before in figures["before"].items():
        print(f"{name:16}{before:12.4g}{figures['after'][name]:12.4g}")
    print(f"Wrote {options.picture}")
    return 0
