"""Building one HTML page that needs no network and no script. All text given here is escaped."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Sequence

from tabulate import tabulate

from moe_placement.formats.files import PathLike, write_atomically

try:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator as MaxNLocator
except ImportError:
    raise ImportError("reports are drawn with matplotlib: pip install matplotlib") from None

# Told apart also by readers who are colour-blind (Okabe and Ito).
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#e69f00", "#009e73", "#777777"

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 2rem 0 0; font-size: 1.2rem; }
li { overflow-wrap: anywhere; font-size: .92rem; }
p { margin: .3rem 0 .6rem; overflow-wrap: anywhere; }
img { width: 100%; }
.verdict { font-size: 1.1rem; padding: .8rem 1rem; border-left: 5px solid #0072b2;
           background: #f0f6fa; margin: 1rem 0; }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #ddd; text-align: right; }
th:first-child, td:first-child { text-align: left; }
"""


def new_figure(height: float = 3.0) -> Figure:
    """A figure as wide as the page, made without pyplot and its global state."""
    return Figure(figsize=(10, height), layout="constrained")


class Page:
    def __init__(self, title: str) -> None:
        self._title = html.escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{html.escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{html.escape(text)}</p>")

    def items(self, texts: Sequence[str]) -> None:
        self._parts.append(f"<ul>{''.join(f'<li>{html.escape(x)}</li>' for x in texts)}</ul>")

    def verdict(self, text: str) -> None:
        self._parts.append(f'<p class="verdict">{html.escape(text)}</p>')

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        """The first row is the header."""
        table = tabulate(rows, "firstrow", "html", disable_numparse=True, stralign=None)
        self._parts.append(f'<div class="table">{table}</div>')

    def chart(self, heading: str, caption: str, figure: Figure) -> None:
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=150)
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        self.heading(heading)
        self.text(caption)
        self._parts.append(f'<img alt="{html.escape(heading)}" src="{source}">')

    def write(self, path: PathLike) -> None:
        head = (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style>"
        )
        content = "\n".join([head, *self._parts, "</html>"])
        write_atomically(path, content.encode(errors="replace"))
