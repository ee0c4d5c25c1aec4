"""The command line's options. A TOML file given to `design` is read as more of the same."""

import argparse
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from djmpc.app.settings import check_keys, read_toml

_EXAMPLES = {
    "demo": "djmpc demo",
    "inspect": 'djmpc inspect log.csv\n  djmpc inspect log.csv --inputs "Heater 1" --outputs T1',
    "design": "djmpc design log.csv --inputs Q1 Q2 --outputs T1 T2 --setpoint 45 38 "
    "--input-max 100\n"
    "  djmpc design log.csv --config goals.toml",
    "study": "djmpc study examples/four_tank.toml --seed 1",
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return the options. A flag wins over the same key in a TOML file."""
    parser = _parser()
    options = parser.parse_args(_protected(argv))
    if getattr(options, "config", None) is None:
        return options
    table, flags = (
        {key.replace("-", "_"): value for key, value in read_toml(options.config).items()},
        [],
    )
    check_keys(
        table,
        str(options.config),
        [],
        sorted(vars(options).keys() - {"command", "log", "config", "json"}),
    )
    for key, value in table.items():
        if (key, value) == ("time", False):
            flags.append("--no-time")
        else:
            flags += [
                f"--{key.replace('_', '-')}",
                *map(str, value if isinstance(value, list) else [value]),
            ]
    # The repeated option ends the file's last list, which would swallow the log's name.
    return parser.parse_args(_protected([argv[0], *flags, "--config", "-", *argv[1:]]))


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )


def _protected(argv: Sequence[str]) -> list[str]:
    """argparse takes -inf and -1e3 for flags; a leading space makes them values."""
    return [f" {a}" if re.fullmatch(r"-(inf|[\d.]+e[-+]?\d+)", a) else a for a in argv]


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _parser() -> _Parser:
    parser = _Parser(
        prog="djmpc",
        description="Model predictive control from logged data.",
        epilog="examples:\n  " + "\n  ".join(_EXAMPLES.values()),
    )
    parser.add_argument("--version", action="version", version=f"djmpc {version('djmpc')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> Any:
        own = commands.add_parser(
            name, help=summary, description=summary, epilog=f"examples:\n  {_EXAMPLES[name]}"
        )
        own.add_argument("--seed", type=int, help="for everything random (default 0)")
        own.add_argument("--json", action="store_true", help="print the result as JSON")
        return own.add_argument

    def reading(add: Any) -> Any:
        add("log", type=Path, help="delimited text, .xlsx, .mat or .npz")
        for name, role in (
            ("inputs", "you can set"),
            ("outputs", "to control"),
            ("disturbances", "measured but not set"),
        ):
            add(
                f"--{name}",
                nargs="+",
                default=[],
                metavar="COLUMN",
                help=f"signals {role}: names, or indices from 0",
            )
        add("--horizon", type=_count, help="steps to predict (default 20, fewer for a short log)")
        add("--lag", type=_count, help="past samples to use (default: by validation)")
        add("--time", metavar="COLUMN", help="the time column, if it is not recognised")
        add("--no-time", dest="time", action="store_const", const=False, help="ignore the times")
        add("--resample", type=float, metavar="DT", help="resample to this sample time")
        add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
        add("--encoding", help="such as cp1250, for text that is not Unicode or cp1252")
        add("--sheet", help="of a workbook with several")
        return add

    add = command("demo", "Tune a controller for the four-tank, and test it by Monte Carlo.")
    add("--runs", type=_count, default=1000, help="closed loops before and after (default 1000)")
    add("--picture", type=Path, help="default: djmpc-demo.png")
    reading(command("inspect", "Say what a log holds, and whether it suffices for a controller."))

    add = reading(command("design", "Make a tuned controller and a report from a log."))
    add("--setpoint", nargs="+", type=float, metavar="X", help="one an output (default: the mean)")
    for name, default in (("input", "as logged"), ("output", "none; they are soft")):
        for end in ("min", "max"):
            add(
                f"--{name}-{end}",
                nargs="+",
                type=float,
                metavar="X",
                help=f"one, or one an {name} (default: {default})",
            )
    add("--effort", type=float, default=0.1, help="raise it for calmer inputs (default 0.1)")
    add("--config", type=Path, metavar="FILE.toml", help="any of these options, as keys")
    add("--controller", type=Path, help="default: the log's name with .djmpc, in this folder")
    add("--report", type=Path, help="default: the log's name with .html, in this folder")

    add = command("study", "Compare controllers on a plant by Monte Carlo.")
    add("file", type=Path, help="the study, in TOML")
    add("--csv", type=Path, help="default: the study's name with .csv, in this folder")
    add("--report", type=Path, help="default: the study's name with .html, in this folder")
    return parser
