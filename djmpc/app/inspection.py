"""`djmpc inspect`: what a log holds, and whether it suffices for a controller."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from djmpc.app.report import Report, Section
from djmpc.data.drawing import new_figure
from djmpc.data.excitation import excitation
from djmpc.data.logs import cells, sources
from djmpc.data.logs.reader import Log
from djmpc.identification.assessment import Candidate, best_candidate
from djmpc.identification.order import estimate_order

_LEAST_FIT = 15
"""Below this fit, in percent, a prediction is hardly better than the output's mean."""


def list_columns(path: Path, decimal: str | None = None, **source: Any) -> Report:
    """Describe every column, for a user who has not chosen any yet."""
    table, rows, still = sources.open_table(path, **source), [], []
    for i, column in enumerate(table.columns):
        try:
            text = [column] if column.dtype.kind not in "biufmM" else []
            values = cells.as_numbers(column, decimal or cells.decimal_mark(text, table.separator))
            known = values[np.isfinite(values)]
            rows.append(
                [
                    i,
                    table.label(i),
                    float(known.min()),
                    float(known.max()),
                    len(values) - len(known),
                ]
            )
            still += [column.name] * bool(len(known) == len(values) and np.ptp(known) == 0)
        except ValueError:
            rows.append(
                [i, table.label(i), str(column.iloc[0]), str(column.iloc[-1]), "not numbers"]
            )
    verdict = f"{path.name} has {len(table.columns[0])} rows. " + "".join(
        f"{name} never moves. " for name in still
    )
    head = ["index", "name", "lowest", "highest", "missing"]
    sections = [Section("Columns", table.notes, [head, *rows])]
    facts = {"columns": [dict(zip(head, row, strict=True)) for row in rows]}
    return Report(
        path.name, True, verdict + "Add --inputs and --outputs for the full check.", sections, facts
    )


def inspect(
    log: Log, title: str, horizon: int | None, lag: int | None = None
) -> tuple[Report, Candidate | None]:
    """Check sampling, excitation, order and held-out prediction. Return the best predictor too."""
    data, first = log.experiments, log.experiments[0]
    signals = np.vstack([np.hstack([item.u, item.y]) for item in data])
    labels, names = log.input_labels + log.output_labels, first.input_names + first.output_names
    columns = [["signal", "role", "lowest", "highest"]] + [
        [
            label,
            "input" if i < len(log.input_labels) else "output",
            float(values.min()),
            float(values.max()),
        ]
        for i, (label, values) in enumerate(zip(labels, signals.T, strict=True))
    ]
    sampling = f"{len(signals)} samples in {len(data)} experiment{'s' * (len(data) > 1)}"
    if first.dt is None:
        sampling += "; no time column, so the rows count as evenly spaced."
    else:
        sampling += (
            f", every {first.dt:.4g} {log.time_unit}".rstrip()
            + f" (jitter up to {log.jitter:.2g})."
        )
    report = Report(title, False, "", [Section("The log", [sampling, *log.notes], columns)])
    report.facts = {
        "samples": len(signals),
        "experiments": len(data),
        "dt": first.dt,
        "notes": log.notes,
    }

    if still := [
        name for name, values in zip(names, signals.T, strict=True) if np.ptp(values) == 0
    ]:
        report.verdict = (
            f"The data do not suffice: {' and '.join(still)} never moves, so nothing "
            "can be learned "
            "about it. Leave it out, or record again with it excited."
        )
        return report, None
    best = None
    for steps in [horizon] if horizon else [n for n in (20, 10) if 20 * n <= len(signals)] + [5]:
        if best := best_candidate(data, steps, *([[lag]] if lag else [])):
            horizon = steps
            break
    richness = excitation(data, (best.lag if best else 1) + (horizon or 5), affine=True)
    findings = [str(richness)]
    if order := estimate_order(data):
        findings.append(
            f"The data {'show' if order.exact else 'suggest'} order {order.order} and lag "
            f"{order.lag}."
        )
    report.sections.append(Section("Excitation and order", findings))
    report.facts |= {"excitation_order": richness.order_reached, "order": order and order.order}
    if best is None or horizon is None:
        reason = "There are too few samples to fit a predictor and test it. Record more."
        report.verdict = f"The data do not suffice. {reason if richness.ok else richness}"
        return report, None

    kind = "one-step model, chained" if best.chained else "multi-step predictor"
    method = (
        f"The best by validation is a {kind}, with lag {best.lag}, fitted on the first "
        "70% of the log "
        "and judged on the rest. A fit of 100% is exact, and 0% is no better than the mean."
    )
    fits = [["output", "fit 1 step ahead", f"{horizon} steps ahead"]]
    fits += [
        [label, f"{fit[0]:.0f}%", f"{fit[-1]:.0f}%"]
        for label, fit in zip(log.output_labels, best.fit.T, strict=True)
    ]
    report.sections.append(Section("Prediction on held-out rows", [method], fits, _draw(log, best)))
    report.facts |= {
        "lag": best.lag,
        "horizon": horizon,
        "fit": dict(zip(first.output_names, best.fit[-1].tolist(), strict=True)),
    }
    poor = [
        f"Output {i + 1}, {first.output_names[i]}, cannot be predicted {horizon} steps ahead (fit "
        f"{fit:.0f}%)."
        for i, fit in enumerate(best.fit[-1])
        if fit < _LEAST_FIT
    ]
    report.ok = not poor
    if poor:
        remedy = "Leave it out, shorten --horizon, or log what disturbs it."
        report.verdict = f"The data do not suffice. {' '.join(poor)} {remedy}"
    else:
        report.verdict = (
            f"The data suffice: every output is predicted {horizon} steps ahead with a fit of at "
            f"least {best.fit[-1].min():.0f}%."
        )
    return report, best


def time_axis(log: Log, samples: int) -> tuple[np.ndarray, str]:
    """Return times for a plot, and their label."""
    if (dt := log.experiments[0].dt) is None:
        return np.arange(samples), "time [samples]"
    dt, unit = (dt / 3600, "h") if log.time_unit == "s" and dt >= 600 else (dt, log.time_unit)
    return dt * np.arange(samples), f"time [{unit or 'as in the log'}]"


def _draw(log: Log, best: Candidate) -> Figure:
    figure, axes = new_figure(len(log.output_labels))
    time, label = time_axis(log, len(best.actual))
    for i, (ax, name) in enumerate(zip(axes, log.output_labels, strict=True)):
        ax.plot(time, best.actual[:, -1, i], color="k", linewidth=1, label="measured")
        ax.plot(
            time,
            best.predicted[:, -1, i],
            linewidth=1,
            label=f"predicted {len(best.fit)} steps before",
        )
        ax.set_ylabel(name, parse_math=False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    axes[-1].set_xlabel(label, parse_math=False)
    return figure
