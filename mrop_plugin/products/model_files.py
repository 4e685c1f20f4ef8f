"""Which FITS files make the model of a run, and which an earlier run has left under its prefix."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.stokes import PLANES
from mrop_plugin.core.text import named

#: Cards of a model: the spectral terms that it was made from; and its run's bands and planes.
TERMS_CARD, BANDS_CARD, PLANES_CARD = "NTERMS", "NBANDS", "PLANES"
#: The card of a run that took another model out first.
SUBTRACTED_CARD = "SUBTRACT"
#: The cards that count a run's sources outside the image; and a mosaic's pointings.
OUTSIDE_CARD, MOSAIC_CARD = "NOUTSIDE", "NPOINTNG"
#: Those of a line cube, and of one whose continuum was taken out.
CUBE_CARD, CONTINUUM_CARD = "LINECUBE", "CONTSUB"
POINTING_CARDS = "OBSRA", "OBSDEC"
#: A model's prefix, its band and its plane's letter.
NAME = re.compile(r"^(.*?)(-\d{4}|-MFS)?(-[IQUV])?-model\.fits$", re.DOTALL)


def pointing_cards(aim: Direction, centre: Direction) -> list[tuple[str, float, str]]:
    """Where the dishes pointed, if that is not the image's centre. AIPS has the same cards."""
    degrees = math.degrees(aim.ra) % 360, math.degrees(aim.dec)
    cards = zip(POINTING_CARDS, degrees, strict=True)
    return [(name, value, "[deg] the dishes' pointing") for name, value in cards if aim != centre]


def term_path(prefix: str, power: int) -> Path:
    return Path(f"{prefix}-term{power}.fits")


def model_files(sources: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """From files, or from prefixes of PREFIX[-0000][-Q]-model.fits. It warns of any left out."""
    paths = list(dict.fromkeys(path for source in sources for path in _named_by(source)))
    # A wildcard in the shell catches the MFS image along with its bands.
    paths = [path for path in paths if NAME.sub(r"\2", path.name) != "-MFS"] or paths
    stale = left_over(paths)
    said = [
        f"{path} and {len(stale) - 1} more are from an earlier run with other bands, and are not "
        "used: remove them."
        for path in stale[:1]
    ]
    for source in (source for source in sources if not source.is_file()):
        if (other := _lettered(source)) and other[0] not in paths:
            said += [
                f"{other[0]} and its like are not used: to use them, give --model those files."
            ]
    paths = [path for path in paths if path not in stale]
    firsts = [path for path in paths if NAME.sub(r"\2", path.name) == "-0000"]
    if len({header_of(path).get(BANDS_CARD) for path in firsts}) > 1:
        said += [f"{named(map(str, firsts))} are from runs with different bands: are all meant?"]
    return paths, said


def of_prefix(prefix: Path, letter: str = "") -> list[Path]:
    """The bands' models, and then the only band's, of those that exist. `letter` is like '-Q'."""
    pattern = re.compile(re.escape(prefix.name) + rf"-\d{{4}}{letter}-model\.fits")
    bands = sorted(p for p in prefix.parent.glob("*-model.fits") if pattern.fullmatch(p.name))
    return bands + [single for single in [Path(f"{prefix}{letter}-model.fits")] if single.is_file()]


def left_over(paths: Sequence[Path]) -> list[Path]:
    """Those that a later run with the same prefix would have replaced, had it had as many bands.

    Every run of several bands writes band 0000 of its planes, so that file speaks for the latest.
    """
    planes: dict[tuple[str, str], dict[int, Path]] = {}
    for path in paths:
        if (name := NAME.match(str(path))) and name[2] not in (None, "-MFS"):
            planes.setdefault((name[1], (name[3] or "-I")[1]), {})[int(name[2][1:])] = path
    firsts = {key: header_of(bands[0]) for key, bands in planes.items() if 0 in bands}
    stale = []
    for (prefix, plane), first in firsts.items():
        bands, count = planes[prefix, plane], first.get(BANDS_CARD)
        together = (firsts.get((prefix, letter), first) for letter in first.get(PLANES_CARD, ""))
        if any(
            header.get(BANDS_CARD) != count and plane not in header.get(PLANES_CARD, plane)
            for header in together
        ):
            count = 0
        count = count if isinstance(count, int) else _rising([bands[n] for n in sorted(bands)])
        stale += [path for number, path in sorted(bands.items()) if number >= count]
    return stale


def _rising(paths: Sequence[Path]) -> float:
    """The bands of a run that does not record them: up to an older file that overlaps the last."""
    for before, path in pairwise(paths):
        low, high = header_of(before), header_of(path)
        with suppress(KeyError, TypeError):
            overlap = high["CRVAL3"] - low["CRVAL3"] < max(low["CDELT3"], high["CDELT3"]) / 2
            older = path.stat().st_mtime < paths[0].stat().st_mtime
            if low["CTYPE3"] == "FREQ" and overlap and older:
                return int(NAME.sub(r"\2", path.name)[1:])
    return float("inf")


def header_of(path: Path) -> Any:
    """Empty if it cannot be read. Reading the image then says why."""
    from astropy.io import fits

    with warnings.catch_warnings(), suppress(OSError, EOFError, ValueError, IndexError):
        warnings.simplefilter("ignore")
        return fits.getheader(path)
    return {}


def _lettered(prefix: Path) -> list[Path]:
    return [path for plane in PLANES for path in of_prefix(prefix, f"-{plane}")]


def _named_by(source: Path) -> list[Path]:
    if source.is_file():
        return [source]
    plain, lettered = of_prefix(source), of_prefix(source, "-I")
    found, single = plain or _lettered(source), Path(f"{source}-model.fits")
    alone = [path for path in found if not re.match(r"-\d", path.name[len(source.name) :])]
    rivals = alone[:1] + [path for path in found if path not in alone][:1]
    if plain and lettered and lettered[0].stat().st_mtime > plain[0].stat().st_mtime:
        counts = [header_of(files[0]).get(BANDS_CARD, len(files)) for files in (plain, lettered)]
        rivals = rivals if counts[0] == counts[1] else [plain[0], lettered[0]]
    if len(rivals) > 1:
        raise DataError(
            f"Both {rivals[0]} and {rivals[1]} exist: give --model the files that you mean."
        )
    if not found:
        raise DataError(
            f"There is no file {source}, {single} or {source}-0000-model.fits: give --model a FITS "
            "image, or the prefix of an imaging run."
        )
    return found
