"""What every command returns: something to read, in a terminal or a notebook, and to parse."""

import base64
import dataclasses
import html
import io
import math
import os
from dataclasses import dataclass, field
from typing import Any

from mrop_plugin.core.text import printable

# Metadata for a field, such as an array, that stays out of the JSON.
NOT_JSON = {"json": False}


@dataclass(frozen=True)
class TextTable:
    """A table of text that a result shows in a terminal or a notebook."""

    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]

    def __str__(self) -> str:
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([self.title, *lines])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The base of what every command returns: a summary to print, and figures to read.

    `warnings` has the command's warnings. Subclasses are dataclasses with the same four settings.
    """

    warnings: tuple[str, ...] = field(default=())

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain Python values: the object that `--json` prints."""
        return _plain(self)

    def _exit_status(self) -> int:
        return 0

    def _lines(self) -> list[tuple[str, str]]:
        """The closing lines, as (label, text)."""
        return []

    def _tables(self) -> list[TextTable]:
        return []

    def __str__(self) -> str:
        lines = self._lines()
        width = max((len(label) for label, _ in lines), default=0)
        text = "\n".join(f"{label:<{width}}  {printable(value)}" for label, value in lines)
        return "\n\n".join(part for part in (text, *map(str, self._tables())) if part)

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {printable(w)}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        lines = [*self._lines(), *(("Warning", warning) for warning in self.warnings)]
        parts = [f"<table>{''.join(_html_row(line, 'td') for line in lines)}</table>"]
        for table in self._tables():
            rows = _html_row(table.header, "th") + "".join(_html_row(r, "td") for r in table.rows)
            parts.append(f"<table><caption>{html.escape(table.title)}</caption>{rows}</table>")
        return "".join(parts)


def html_picture(figure: Any) -> str:
    """A Matplotlib figure, inline."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=80)
    return f'<img src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def _html_row(cells: tuple[str, ...], tag: str) -> str:
    inner = (f'<{tag} style="text-align:left">{html.escape(printable(c))}</{tag}>' for c in cells)
    return f"<tr>{''.join(inner)}</tr>"


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        shown = (f.name for f in dataclasses.fields(value) if f.metadata.get("json", True))
        return {name: _plain(getattr(value, name)) for name in shown}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    # JSON has no NaN.
    return None if isinstance(value, float) and not math.isfinite(value) else value
