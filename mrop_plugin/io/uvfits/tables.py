"""A UVFITS file's main table. It has a row for each group in the first IF, then in the next."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.files import raise_if_shortage
from mrop_plugin.core.text import named
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.io.codes import CORRELATIONS
from mrop_plugin.io.computed_tables import Column, ComputedTable, tables_of
from mrop_plugin.io.uvfits import extensions as read
from mrop_plugin.io.uvfits.flags import apply_flag_table
from mrop_plugin.io.uvfits.groups import Groups

_HANDS = dict(enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), 1))
# The tables that hold calibration, from those versions on. The first CL table is only a template.
_CALIBRATION = {"SN": 1, "BP": 1, "BL": 1, "CL": 2}


def read_uvfits(path: Path) -> dict[str, ComputedTable]:
    """As `tables_of` gives them. Only the header and the file's own tables are read now."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with fits.open(path, memmap=False) as hdus:
                _require_groups(path, hdus)
                groups = Groups(path, hdus[0].header, hdus[0].fileinfo()["datLoc"])
                extensions: dict[str, dict[int, Any]] = {}
                for hdu in hdus[1:]:
                    name = hdu.name.removeprefix("AIPS ")
                    used = name in ("AN", "FQ", "SU", "NX", "FG")
                    extensions.setdefault(name, {})[hdu.ver] = hdu.copy() if used else None
                return _File(path, hdus[0].header, groups, extensions).tables
    except (OSError, EOFError, LookupError, TypeError, ValueError, fits.VerifyError) as error:
        raise_if_shortage(error, path)
        raise DataError(
            f"Cannot read {path} as UVFITS ({error}): write it again, as AIPS's FITTP does."
        ) from error


def _require_groups(path: Path, hdus: Any) -> None:
    if hdus[0].header.get("GROUPS") and hdus[0].header.get("GCOUNT"):
        return
    names, what = {hdu.name for hdu in hdus}, "a FITS file with no visibilities: give a UVFITS file"
    if "UV_DATA" in names:
        what = "in FITS-IDI: convert it with CASA's importfitsidi"
    elif "AIPS UV" in names:
        what = "from AIPS's FITAB: write it with FITTP"
    raise DataError(f"{path} is {what}.")


class _File:
    """A UVFITS file, presented as the tables of a Measurement Set.

    It makes the `tables`, whose main columns read from the `groups`.
    """

    def __init__(
        self, path: Path, header: Any, groups: Groups, extensions: read.Extensions
    ) -> None:
        self._path, self._groups = path, groups
        dishes, self._places = read.read_dishes(extensions)
        frame, sources, self._sources = read.read_sources(header, groups, extensions)
        described = read.read_windows(header, groups, extensions, len(sources))
        windows, self._setups, self._first_windows = described
        self._flag_table, self._scans = (read.latest(extensions, name) for name in ("FG", "NX"))
        timed = self._flag_table is not None or self._scans is not None
        self._midnight = read.read_midnight(header, extensions) if timed else 0.0
        array = extensions["AN"][min(extensions["AN"])].header
        self._ahead = array.get("IATUTC", 0.0) * (array.get("TIMSYS", "").strip() == "IAT")

        first, step, pixels = groups.axis("STOKES")
        codes = np.rint(first + step * pixels).astype(int).tolist()
        hands = [code if code > 0 else CORRELATIONS.index(_HANDS[-code]) + 1 for code in codes]
        listed = [n for n, first in _CALIBRATION.items() if max(extensions.get(n, [0])) >= first]
        unapplied = named(listed)
        said = f"{path} has the calibration table(s) {unapplied}, which are not applied. If the "
        said += "data still need them, apply them with AIPS's SPLIT."
        self.tables = tables_of(
            path,
            (groups.count * groups.shape[0], self._columns()),
            str(header.get("TELESCOP") or array.get("ARRNAM", "")).strip(),
            dishes,
            (frame, sources),
            windows,
            [(number, hands) for number in range(len(windows))],
            [said] * bool(unapplied),
        )

    def _columns(self) -> dict[str, Column]:
        groups = self._groups

        def by_group(values: Callable[[np.ndarray], np.ndarray]) -> Column:
            return Column(lambda rows, _: values(rows % groups.count))

        def uvw(numbers: np.ndarray) -> np.ndarray:
            seconds = [groups.parameter(name, numbers) for name in ("UU", "VV", "WW")]
            return LIGHT_SPEED * np.column_stack(seconds)

        return {
            "TIME": by_group(lambda numbers: groups.times(numbers) - self._ahead),
            "INTERVAL": by_group(lambda n: groups.parameter("INTTIM", n) * groups.has("INTTIM")),
            "ANTENNA1": by_group(lambda numbers: self._antennas(numbers)[0]),
            "ANTENNA2": by_group(lambda numbers: self._antennas(numbers)[1]),
            "UVW": by_group(uvw),
            "FIELD_ID": by_group(self._fields),
            "SCAN_NUMBER": by_group(self._scan_numbers),
            "DATA_DESC_ID": Column(self._windows),
            "DATA": Column(self._data, "complex"),
            "FLAG": Column(self._flags),
            "WEIGHT_SPECTRUM": Column(lambda rows, channels: abs(self._part(rows, channels, 2))),
        }

    def _data(self, rows: np.ndarray, channels: slice) -> np.ndarray:
        return self._part(rows, channels, 0) + 1j * self._part(rows, channels, 1)

    def _part(self, rows: np.ndarray, channels: slice, part: int) -> np.ndarray:
        ifs, numbers = np.divmod(rows, self._groups.count)
        return self._groups.values(numbers, ifs, channels, part)

    def _antennas(self, numbers: np.ndarray) -> np.ndarray:
        """(2, group). One that no table lists is −1."""
        limits = np.array(self._places.shape)[[0, 1, 1], None] - 1
        subarrays, *pairs = self._groups.antennas(numbers).clip(0, limits)
        return self._places[subarrays, pairs]

    def _fields(self, numbers: np.ndarray) -> np.ndarray:
        return self._listed("SOURCE", numbers, self._sources)

    def _windows(self, rows: np.ndarray, _: slice) -> np.ndarray:
        ifs, numbers = np.divmod(rows, self._groups.count)
        setups = self._listed("FREQSEL", numbers, self._setups)
        return self._first_windows[self._fields(numbers)] + setups * self._groups.shape[0] + ifs

    def _listed(self, parameter: str, numbers: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The places among the `known` values of those groups' `parameter`."""
        if len(known) == 1:
            return np.zeros(len(numbers), int)
        values, order = self._groups.whole_numbers(parameter, numbers), np.argsort(known)
        places = order[np.searchsorted(known[order], values).clip(max=len(known) - 1)]
        if len(unknown := values[known[places] != values]):
            raise DataError(
                f"{self._path} has data whose {parameter} is {unknown[0]}, which its tables lack: "
                "write it again."
            )
        return places

    def _days(self, numbers: np.ndarray) -> np.ndarray:
        return (self._groups.times(numbers) - self._midnight) / 86400

    def _scan_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """From the index table, or else 1. A time between two scans goes to the nearer."""
        if self._scans is None:
            return np.ones(len(numbers), int)
        order = np.argsort(self._scans["TIME"])
        middles, lengths = (self._scans[n][order].astype(float) for n in ("TIME", "TIME INTERVAL"))
        edges = ((middles + lengths / 2)[:-1] + (middles - lengths / 2)[1:]) / 2
        return 1 + np.searchsorted(np.sort(edges), self._days(numbers))

    def _flags(self, rows: np.ndarray, channels: slice) -> np.ndarray:
        flags, groups = ~(self._part(rows, channels, 2) > 0), self._groups
        if self._flag_table is not None and len(self._flag_table):
            ifs, numbers = np.divmod(rows, groups.count)
            keys = dict(zip(("SUBARRAY", "FIRST", "SECOND"), groups.antennas(numbers), strict=True))
            keys |= {"IF": ifs + 1, "TIME": self._days(numbers)}
            keys["SOURCE"] = self._sources[self._fields(numbers)]
            keys["FREQ ID"] = groups.whole_numbers("FREQSEL", numbers)
            apply_flag_table(
                flags, self._flag_table, 1 + np.arange(groups.shape[1])[channels], keys
            )
        return flags
