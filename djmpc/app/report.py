"""Reports, as text and as one self-contained HTML page. Every string is text, never markup."""

import base64
import html
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from djmpc.files import write_atomically

_STYLE = """
body { font: 1rem/1.5 system-ui, sans-serif; max-width: 44rem; margin: auto; padding: 0.8rem;
       color: #1a1a1a; background: white; overflow-wrap: break-word }
h1 { font-size: 1.3rem } h2 { font-size: 1.1rem; margin-top: 2rem }
img { width: 100%; margin-top: 1rem }
.verdict { padding: 0.8rem; border-left: 0.4rem solid #1a7f37; background: #e9f7ec }
.verdict.bad { border-color: #b42318; background: #fdecea }
.table { overflow-x: auto } table { border-collapse: collapse; font-size: 0.9rem }
th, td { padding: 0.2rem 0.6rem 0.2rem 0; text-align: left; border-bottom: 1px solid #ddd }
"""


@dataclass
class Section:
    """A heading with paragraphs, a table whose first row is its head, and a picture."""

    heading: str
    paragraphs: Sequence[str] = ()
    table: Sequence[Sequence[Any]] = ()
    figure: Figure | None = None


@dataclass
class Report:
    """What a command found. `facts` is the same for programs, as JSON."""

    title: str
    ok: bool
    verdict: str
    sections: list[Section] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        blocks = [textwrap.fill(self.verdict, 100)]
        for section in self.sections:
            lines = [
                textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="  ")
                for text in section.paragraphs
            ]
            rows = [[_cell(value) for value in row] for row in section.table]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]
            if lines:
                blocks.append("\n".join([section.heading, *lines]))
        return "\n\n".join(blocks)

    def write(self, path: Path) -> None:
        """Write the page, the verdict first."""
        parts = [
            _tag("h1", self.title),
            _tag("p", self.verdict, "verdict" if self.ok else "verdict bad"),
        ]
        for section in self.sections:
            parts += [
                _tag("h2", section.heading),
                *(_tag("p", text) for text in section.paragraphs),
            ]
            rows = [
                "".join(_tag("td" if i else "th", _cell(v)) for v in row)
                for i, row in enumerate(section.table)
            ]
            if rows:
                parts.append(
                    f'<div class="table"><table><tr>{"</tr><tr>".join(rows)}</tr></table></div>'
                )
            if section.figure is not None:
                parts.append(
                    f'<img alt="{html.escape(section.heading)}" src="{_inline(section.figure)}">'
                )
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, '
            f'initial-scale=1">{_tag("title", self.title)}'
        )
        page = f'<!doctype html>\n<html lang="en">{head}<style>{_STYLE}</style>\n' + "\n".join(
            parts
        )
        write_atomically(path, f"{page}\n</html>\n".encode())


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def _tag(name: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{html.escape(text)}</{name}>"


def _inline(figure: Figure) -> str:
    figure.set_figwidth(4.8)  # Narrow, so that its lettering stays readable on a phone.
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=200)
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
