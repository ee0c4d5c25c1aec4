"""The `djmpc` command: it exits with 0, with 1 for a negative verdict, or with 2 for a mistake."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt

from djmpc.app import commissioning, comparison, inspection
from djmpc.app.arguments import parse
from djmpc.app.demo import demo
from djmpc.app.report import Report, Section
from djmpc.data.logs.reader import Log, open_log
from djmpc.deploy.storage import save
from djmpc.solvers.kernel.library import backend, describe_backend


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("Agg")
    try:
        options = parse(sys.argv[1:] if argv is None else argv)
        backend()  # A wrong DJMPC_BACKEND is reported before any work.
        report, written = {"demo": _demo, "inspect": _inspect, "design": _design, "study": _study}[
            options.command
        ](options)
    except (ValueError, OSError, ImportError) as error:
        named = (
            isinstance(error, OSError) and error.filename and f"{error.filename}: {error.strerror}"
        )
        print(f"djmpc: {named or error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        plt.close("all")
    if options.json:
        facts = {
            "ok": report.ok,
            "verdict": report.verdict,
            **report.facts,
            "backend": backend(),
            "files": list(map(str, written)),
        }
        print(json.dumps(_finite(facts), indent=1))
    else:
        lines = [str(report)]
        if written:
            lines += ["", f"Ran on {describe_backend()}."]
            lines += [f"Wrote {path}" for path in written]
        text = "\n".join(lines)
        print(text.encode(encoding := sys.stdout.encoding or "utf-8", "replace").decode(encoding))
    return 0 if report.ok else 1


def _finite(node: Any) -> Any:
    """JSON has no NaN or inf; they become null."""
    if isinstance(node, dict):
        return {key: _finite(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_finite(value) for value in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node


def _say(text: str) -> None:
    if sys.stderr.isatty():
        print(text, file=sys.stderr)


def _target(given: Path | None, source: Path, suffix: str) -> Path:
    """Return where to write, and fail now rather than after the work."""
    path = given or Path(source.stem + suffix)
    if not path.resolve().parent.is_dir() or path.is_dir():
        raise ValueError(f"{path} cannot be written: give a file in a folder that exists.")
    if path.resolve() == source.resolve():
        raise ValueError(
            f"Writing {path} would destroy the file that is being read. Choose another name."
        )
    return path


def _open(options: Namespace) -> Log:
    if not options.inputs or not options.outputs:
        raise ValueError("Give both --inputs and --outputs. `djmpc inspect LOG` lists the columns.")
    reading = {
        name: getattr(options, name)
        for name in ("time", "resample", "decimal", "encoding", "sheet")
    }
    return open_log(options.log, options.inputs + options.disturbances, options.outputs, **reading)


def _demo(options: Namespace) -> tuple[Report, list[Path]]:
    picture = _target(options.picture, Path("djmpc-demo"), ".png")
    found = demo(picture, seed=options.seed or 0, runs=options.runs, say=_say)
    before, after = found["before"], found["after"]
    table = [["", "before", "after"], *([name, before[name], after[name]] for name in before)]
    verdict = (
        f"Tuning took the mean cost from {before['mean cost']:.2f} to {after['mean cost']:.2f}; "
        "the true model without noise has 17.10."
    )
    return Report(
        "demo",
        True,
        verdict,
        [Section(f"Four-tank, {options.runs:,} runs each", table=table)],
        found,
    ), [picture]


def _inspect(options: Namespace) -> tuple[Report, list[Path]]:
    if options.inputs or options.outputs:
        return inspection.inspect(_open(options), options.log.name, options.horizon, options.lag)[
            0
        ], []
    source = {name: getattr(options, name) for name in ("decimal", "encoding", "sheet")}
    return inspection.list_columns(options.log, **source), []


def _design(options: Namespace) -> tuple[Report, list[Path]]:
    stored, page = (
        _target(options.controller, options.log, ".djmpc"),
        _target(options.report, options.log, ".html"),
    )
    if stored.resolve() == page.resolve():
        raise ValueError("--controller and --report name the same file. Give each its own.")
    log, written = _open(options), [page]
    report, best = inspection.inspect(
        log, f"Controller design for {options.log.name}", options.horizon, options.lag
    )
    if report.ok and best:
        given: dict[str, Any] = vars(options) | {"disturbances": len(options.disturbances)}
        goals = commissioning.Goals(
            **{field.name: given[field.name] for field in fields(commissioning.Goals)}
        )
        controller, report = commissioning.design(log, report, best, goals, options.seed or 0, _say)
        save(controller, stored)
        written.insert(0, stored)
    report.write(page)
    return report, written


def _study(options: Namespace) -> tuple[Report, list[Path]]:
    table, page = (
        _target(options.csv, options.file, ".csv"),
        _target(options.report, options.file, ".html"),
    )
    report = comparison.study(options.file, table, options.seed, _say)
    report.write(page)
    return report, [table, page]
