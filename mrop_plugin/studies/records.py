"""The study's table: one line of CSV for each reconstruction."""

import csv
import io
import os
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

from mrop_plugin.core import files
from mrop_plugin.core.errors import OutputError


@dataclass(frozen=True)
class Record:
    """The scores of one reconstruction, which is one line of the study's table.

    docs/methods/study.md explains the columns.
    """

    array: str
    sky: str
    trial: int
    dynamic_range: float
    declination_deg: float
    noise_jy: float
    model: str
    case: str
    pixels: int
    visibilities: int
    measurements: int
    snr_db: float
    log_snr_db: float
    noise_factor: float
    noise_estimate: float
    cycles: int
    converged: bool
    operator_cpu_s: float
    imaging_cpu_s: float

    @property
    def problem(self) -> tuple[str, str, int]:
        return self.array, self.sky, self.trial


_COLUMNS = [column.name for column in fields(Record)]


def recover(path: Path) -> list[Record]:
    """The records in `path`, which is left ready to be added to: with a header and whole lines."""
    with files.writing(path):
        content = path.read_bytes() if path.exists() else b""
        whole = content[: content.rfind(b"\n") + 1]
        records = _parse(path, whole.decode(errors="replace")) if whole else []
        if whole != content:
            os.truncate(path, len(whole))
    if not whole:
        _write(path, _COLUMNS)
    return records


def append(path: Path, record: Record) -> None:
    _write(path, astuple(record))


def _write(path: Path, values: Any) -> None:
    with files.writing(path), path.open("a", newline="", encoding="utf-8") as table:
        csv.writer(table, lineterminator="\n").writerow(values)
        table.flush()
        os.fsync(table.fileno())


def _parse(path: Path, text: str) -> list[Record]:
    lines = csv.reader(io.StringIO(text, newline=""))
    try:
        if next(lines) != _COLUMNS:
            raise ValueError("the header is another")
        return [_record(line) for line in lines if line]
    except (ValueError, KeyError, csv.Error) as error:
        raise OutputError(
            f"Line {lines.line_num} of {path} is not as the study wrote it: restore it, delete "
            "the file to start again, or choose another --out."
        ) from error


def _record(line: list[str]) -> Record:
    truth = {"True": True, "False": False}
    readers: dict[Any, Any] = {str: str, int: int, float: float, bool: truth.__getitem__}
    cells = zip(fields(Record), line, strict=True)
    return Record(*(readers[column.type](cell) for column, cell in cells))
