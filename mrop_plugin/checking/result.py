"""What `check` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from mrop_plugin.core.text import named
from mrop_plugin.options.result import NOT_JSON, Result, html_picture
from mrop_plugin.products.picture import Picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = "data", "line", "transient", "outside", "polarisation"
_NOT_SAFE = 3


@dataclass(frozen=True, kw_only=True)
class Loss:
    """Something that the sets hold and the archives do not.

    `kind` is data, line, transient, outside or polarisation. `what` and `remedy` are sentences.
    `flux_jy` is its peak, in Jy/beam with natural weights, and `significance` is that over the
    noise. `position` is in degrees. `spw` and `timerange` are spelt as those options
    are. Any of these is None where it does not apply.
    """

    kind: str
    what: str
    remedy: str
    flux_jy: float | None = None
    significance: float | None = None
    position: tuple[float, float] | None = None
    spw: str | None = None
    timerange: str | None = None

    def __str__(self) -> str:
        return f"{self.what} {self.remedy}"


@dataclass(frozen=True)
class Limit:
    """How deep a search went that found no loss of that `kind`.

    `what` says so in words, and `flux_jy` is the least flux that would have been found.
    """

    kind: str
    what: str
    flux_jy: float | None = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CheckResult(Result):
    """What `check` found that the Measurement Sets hold and their archives have lost.

    The sets are `safe` to delete if there are no `losses`. Each of those is also a warning.

    `limits` says how deep the searches went that found nothing. `picture` is the file of `figure`.
    """

    safe: bool
    losses: tuple[Loss, ...]
    limits: tuple[Limit, ...]
    archives: tuple[Path, ...]
    sets: tuple[Path, ...]
    picture: Path
    _picture: Picture = field(metadata=NOT_JSON)

    @cached_property
    def figure(self) -> "Figure":
        """The picture of the searches, as a Matplotlib figure."""
        return self._picture.figure()

    def _exit_status(self) -> int:
        return 0 if self.safe else _NOT_SAFE

    def _lines(self) -> list[tuple[str, str]]:
        lines = []
        for kind in KINDS:
            said = [f"LOST. {loss.what}" for loss in self.losses if loss.kind == kind]
            said += [limit.what for limit in self.limits if limit.kind == kind]
            lines += [(kind.capitalize(), text) for text in said or ["Not searched for."]]
        sets = named(map(str, self.sets))
        verdict = f"Safe to delete {sets}, within those limits." if self.safe else f"Keep {sets}."
        return [*lines, ("Picture", str(self.picture)), ("Verdict", verdict)]

    def _repr_html_(self) -> str:
        return super()._repr_html_() + html_picture(self.figure)
