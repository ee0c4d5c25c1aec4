"""`djmpc study`: a comparison of controllers as a report and a table of its runs."""

import csv
import io
from argparse import Namespace

import numpy as np
from matplotlib.figure import Figure

from djmpc.app.command import Result, output_path, say
from djmpc.app.report import Report, Section
from djmpc.app.study_file import read_study
from djmpc.data.drawing import draw, new_figure
from djmpc.files import write_atomically
from djmpc.studies.comparison import Comparison, Study, compare


def run(options: Namespace) -> Result:
    """Run the study in a file, and write its table and its report."""
    table = output_path(options.csv, options.file, ".csv")
    page = output_path(options.report, options.file, ".html")
    study = read_study(options.file, options.seed)
    found = compare(study, on_start=lambda name: say(f"Running {name}"))
    write_atomically(table, _as_csv(found).encode())
    report = _report(options.file.name, study, found)
    report.write(page)
    return Result(report, [table, page])


def _as_csv(found: Comparison) -> str:
    """Return a row for each run of each controller."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["controller", "run", "cost", "failed_solves"])
    for name, outcome in found.outcomes.items():
        runs = zip(outcome.costs.tolist(), outcome.failed_solves.tolist(), strict=True)
        for i, (cost, failed) in enumerate(runs):
            writer.writerow([name, i, cost, failed])
    return text.getvalue()


def _report(title: str, study: Study, found: Comparison) -> Report:
    best = found.outcomes[found.best]
    verdict = f"{found.best} has the lowest mean cost, {best.mean_cost:.4g} ± {best.margin:.2g}."
    method = (
        f"{len(best.costs)} runs with seed {study.seed}. "
        "Each run records new data, and all controllers get the same data and noise."
    )
    head = ["controller", "mean cost", "± 95%", "median", "failed solves"]
    rows = []
    for name, outcome in found.outcomes.items():
        failed = int(outcome.failed_solves.sum())
        rows.append([name, outcome.mean_cost, outcome.margin, outcome.median_cost, failed])
    controllers = [dict(zip(head, row, strict=True)) for row in rows]
    return Report(
        title=title,
        ok=True,
        verdict=verdict,
        sections=[Section("Closed-loop cost", [method], [head, *rows], figure=_draw(found))],
        facts={"seed": study.seed, "controllers": controllers},
    )


def _draw(found: Comparison) -> Figure:
    _, steps, outputs = found.outcomes[found.best].y.shape
    figure, axes = new_figure(outputs)
    time = np.arange(steps)
    for i, (name, outcome) in enumerate(found.outcomes.items()):
        label = name.replace("$", r"\$")  # Matplotlib reads what is between dollars as a formula.
        for j, ax in enumerate(axes):
            draw(ax, time, outcome.y[..., j], color=f"C{i}", label=label)
            ax.set_ylabel(f"y[{j}]")
    axes[0].legend()
    axes[-1].set_xlabel("time [samples]")
    return figure
