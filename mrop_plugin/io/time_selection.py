"""--timerange, spelt as in CASA, and the times that it picks. Times are in MS seconds."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.units import MS_EPOCH, format_times
from mrop_plugin.io.spelling import malformed

_DAY = 86400.0
_CLOCK = r"(\d{1,2}):(\d{1,2})(?::(\d{1,2}(?:\.\d*)?))?"
_MOMENT = re.compile(rf"(?:(\d{{4}})[/-](\d{{1,2}})[/-](\d{{1,2}})(?:[/T ]|$))?(?:{_CLOCK})?")
# A time that was printed to the second, and typed again, still holds its integration.
_ROUNDING = 0.5


@dataclass(frozen=True)
class TimeSpan:
    """A range of times in `--timerange`, from `low` to `high` seconds.

    Unless it is `dated`, those count from a midnight that is not known.
    """

    text: str
    low: float
    high: float
    dated: bool
    negated: bool

    def holds(self, times: np.ndarray, start: float, interval: float) -> np.ndarray:
        """Which of the `times`, in an observation that begins at `start`.

        With no date, it is on that day, or on the next if it would end before the start. One time
        alone picks the integration of that `interval` which holds it.
        """
        low, high = self.low, self.high
        if not self.dated:
            midnight = start // _DAY * _DAY
            last = high if math.isfinite(high) else low + _DAY / 2
            midnight += _DAY * (midnight + last + interval / 2 < start)
            low, high = low + midnight, high + midnight
        margin = interval / 2 if low == high else min(_ROUNDING, interval / 2)
        margin *= math.isfinite(high - low)
        return (low - margin <= times) & (times <= high + margin)


def parse_timerange(text: str) -> list[TimeSpan]:
    try:
        return [_span(item.strip().strip("'\"")) for item in text.split(",") if text.strip()]
    except ValueError:
        raise malformed("--timerange", text) from None


def chosen_times(text: str, times: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For the `times` of each input: those that are named, or else all, less those after a '!'."""
    spans, every = parse_timerange(text), np.concatenate(times)
    steps = np.diff(distinct := np.unique(every))
    interval = float(np.median(steps)) if len(steps) else 1.0
    chosen = np.full(len(every), all(span.negated for span in spans))
    for span in sorted(spans, key=lambda span: span.negated):
        if not (held := span.holds(every, distinct[0], interval)).any():
            raise DataError(
                f"--timerange {span.text} holds none of the data's times: choose within "
                f"{format_times(distinct[0], distinct[-1])}."
            )
        chosen[held] = not span.negated
    return np.split(chosen, np.cumsum([len(each) for each in times])[:-1])


def _span(text: str) -> TimeSpan:
    rest = text.removeprefix("!").strip()
    if rest[:1] in ("<", ">"):
        bound, dated = _moment(rest[1:])
        low, high = (-math.inf, bound) if rest[0] == "<" else (bound, math.inf)
    elif "+" in rest:
        (low, dated), (length, has_date) = map(_moment, rest.split("+"))
        high = math.nan if has_date else low + length
    else:
        (low, dated), (high, has_date) = map(_moment, rest.split("~") * (1 + ("~" not in rest)))
        if not has_date:
            high += low // _DAY * _DAY
            high += _DAY * (high < low)
        elif not dated:
            low += high // _DAY * _DAY
            low, dated = low - _DAY * (high < low), True
    if not low <= high:
        raise ValueError(text)
    return TimeSpan(text, low, high, dated, text.startswith("!"))


def _moment(text: str) -> tuple[float, bool]:
    """Its seconds, and whether it has a date."""
    if not (text.strip() and (match := _MOMENT.fullmatch(text.strip()))):
        raise ValueError(text)
    hours, minutes, seconds = (float(part or 0) for part in match.groups()[3:])
    if hours > 24 or minutes >= 60 or seconds > 60:
        raise ValueError(text)
    day = datetime(int(match[1]), int(match[2]), int(match[3])) if match[1] else MS_EPOCH
    return (day - MS_EPOCH).total_seconds() + 3600 * hours + 60 * minutes + seconds, bool(match[1])
