"""A processing set's main table. It has a row for each time and baseline of each dataset."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core.errors import DataError, MropError
from mrop_plugin.core.files import raise_if_shortage
from mrop_plugin.io.codes import CORRELATIONS
from mrop_plugin.io.computed_tables import Column, ComputedTable, Dish, tables_of
from mrop_plugin.io.msv4.describing import numbers_of, read_dishes, read_sources, read_window
from mrop_plugin.runtime.memory import require_memory

# A Measurement Set's seconds at the start of each count of time.
_EPOCHS = {"unix": 3_506_716_800.0, "mjd": 0.0}
_COLUMNS = {"base": "DATA", "corrected": "CORRECTED_DATA"}

# zarr reads whole chunks, so the latest of each column is kept, with what it is a chunk of.
_latest: dict[str, tuple[tuple[Any, ...], np.ndarray]] = {}


@dataclass(frozen=True, eq=False)
class _Part:
    """One dataset. `by_time` and `by_baseline` are columns, and `arrays` are not yet read."""

    by_time: Mapping[str, np.ndarray]
    by_baseline: Mapping[str, np.ndarray]
    arrays: Mapping[str, Any]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.by_time["TIME"]), len(self.by_baseline["ANTENNA1"])


def read_msv4(path: Path) -> dict[str, ComputedTable]:
    """As `tables_of` gives them, from a processing set or from one of its datasets."""
    if not (find_spec("xarray") and find_spec("zarr")):
        raise DataError(
            f"{path} is in zarr, and reading it needs xarray and zarr: install the extra, with "
            "pip install 'mrop-plugin[msv4]'."
        )
    import xarray

    with _reading(path):
        tree = xarray.open_datatree(
            path, engine="zarr", chunks=None, cache=False, decode_cf=False, consolidated=False
        )
        if not (nodes := [node for node in tree.subtree if node.attrs.get("type") == "visibility"]):
            raise DataError(
                f"{path} is in zarr, but holds no Measurement Set of version 4. If dask-ms wrote "
                "it, turn it back with `dask-ms convert --format casa`."
            )
        if others := [n.name for n in tree.subtree if n.attrs.get("type") == "spectrum"]:
            raise DataError(
                f"{path} also holds a single dish's spectra, in {others[0]}, which no archive can "
                "keep: give the other datasets' own folders."
            )
        return _tables(path, sorted(nodes, key=lambda node: node.path))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MropError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise_if_shortage(error, path)
        raise DataError(
            f"Cannot read {path} as a Measurement Set of version 4 ({error}): copy or convert it "
            "again."
        ) from error


def _tables(path: Path, nodes: Sequence[Any]) -> dict[str, ComputedTable]:
    dishes = [read_dishes(node["antenna_xds"].to_dataset(inherit=False)) for node in nodes]
    groups = [_usual(node.attrs["data_groups"]) for node in nodes]
    fields = (
        node[g["field_and_source"].split("/")[-1]] for node, g in zip(nodes, groups, strict=True)
    )
    frames, sources = zip(*(read_sources(f.to_dataset(inherit=False)) for f in fields), strict=True)
    if len(set(frames)) > 1:
        raise ValueError("its fields are in several frames")
    keys, spectra = zip(*(read_window(node["frequency"]) for node in nodes), strict=True)

    antennas = {_place(dish): dish for each in dishes for dish in each.values()}
    named = {(name, *source.centre): source for each in sources for name, source in each.items()}
    field_numbers = dict(zip(named, numbers_of([key[0] for key in named]), strict=True))
    windows = dict(zip(keys, spectra, strict=True))
    window_numbers = dict(zip(windows, numbers_of([name for name, _ in windows]), strict=True))
    setups: dict[tuple[int, tuple[int, ...]], int] = {}
    parts = []
    for node, own, seen, key in zip(nodes, dishes, sources, keys, strict=True):
        hands = tuple(CORRELATIONS.index(hand) + 1 for hand in node["polarization"].values.tolist())
        setup = setups.setdefault((window_numbers[key], hands), len(setups))
        numbers = {name: list(antennas).index(_place(dish)) for name, dish in own.items()}
        aimed = {name: field_numbers[name, *source.centre] for name, source in seen.items()}
        parts.append(_part(node, setup, numbers, aimed))
        if set(parts[-1].arrays) != set(parts[0].arrays):
            raise DataError(
                f"The datasets {nodes[0].name} and {node.name} of {path} have different groups of "
                "data, such as corrected ones in only one: give the datasets' own folders."
            )
    return tables_of(
        path,
        _Main(path, parts).table(),
        nodes[0]["antenna_xds"].attrs.get("overall_telescope_name", ""),
        list(antennas.values()),
        (frames[0], _by_number(list(named.values()), list(field_numbers.values()))),
        _by_number(list(windows.values()), list(window_numbers.values())),
        list(setups),
    )


def _usual(groups: Mapping[str, Any]) -> Mapping[str, str]:
    """The group of data whose flags, weights and UVW serve for all."""
    return groups.get("corrected") or groups.get("base") or next(iter(groups.values()))


def _place(dish: Dish) -> tuple[Any, ...]:
    return dish.name, *np.round(dish.position)


def _by_number(rows: list[Any], numbers: list[int]) -> list[Any]:
    """A number that none has gets a row with no name."""
    placed = dict(zip(numbers, rows, strict=True))
    return [placed.get(number) or replace(rows[0], name="") for number in range(max(numbers) + 1)]


def _part(node: Any, setup: int, antennas: Mapping[str, int], fields: Mapping[str, int]) -> _Part:
    time, groups = node["time"], node.attrs["data_groups"]
    scans = (
        node["scan_name"].values.tolist() if "scan_name" in node.variables else ["1"] * len(time)
    )
    by_time = {
        "TIME": time.values + _EPOCHS[time.attrs.get("format", "unix").lower()],
        "INTERVAL": np.full(len(time), time.attrs.get("integration_time", {}).get("data", 0.0)),
        "DATA_DESC_ID": np.full(len(time), setup),
        "FIELD_ID": np.array([fields[name] for name in node["field_name"].values.tolist()]),
        "SCAN_NUMBER": np.array([int(scan) if str(scan).isdigit() else 0 for scan in scans]),
    }
    by_baseline = {
        f"ANTENNA{end}": np.array([antennas[n] for n in node[f"baseline_antenna{end}_name"].values])
        for end in "12"
    }
    usual = _usual(groups)
    names = {"FLAG": usual["flag"], "WEIGHT_SPECTRUM": usual["weight"], "UVW": usual["uvw"]}
    for name, group in groups.items():
        names[_COLUMNS.get(name, f"{name.upper()}_DATA")] = group["correlated_data"]
    arrays = {column: node[name].variable for column, name in names.items()}
    if any(array.dims[:2] != ("time", "baseline_id") for array in arrays.values()):
        raise ValueError("its arrays are not by time and then baseline")
    return _Part(by_time, by_baseline, arrays)


class _Main:
    """The main table of a Measurement Set, as worked out from an MSv4 processing set."""

    def __init__(self, path: Path, parts: Sequence[_Part]) -> None:
        self._path, self._parts = path, parts
        self._starts = np.cumsum([0, *(part.shape[0] * part.shape[1] for part in parts)])

    def table(self) -> tuple[int, dict[str, Column]]:
        """Its rows and its columns."""
        first = self._parts[0]
        columns = {
            name: Column(
                partial(self._read, name), "complex" if name.endswith("DATA") else "double"
            )
            for name in (*first.by_time, *first.by_baseline, *first.arrays)
        }
        # A baseline that an integration lacks has no UVW.
        uvw: Callable[..., np.ndarray] = columns["UVW"].read
        columns["UVW"] = Column(lambda *at: np.nan_to_num(uvw(*at)))
        columns["FLAG_ROW"] = Column(lambda *at: np.isnan(uvw(*at)).any(axis=1))
        columns["FLAG"] = Column(lambda *at: self._read("FLAG", *at).astype(bool))
        return int(self._starts[-1]), columns

    def _read(self, name: str, rows: np.ndarray, channels: slice) -> np.ndarray:
        places, cells = np.searchsorted(self._starts, rows, "right") - 1, []
        for place in np.unique(places).tolist():
            part = self._parts[place]
            times, baselines = np.divmod(rows[places == place] - self._starts[place], part.shape[1])
            if name in part.by_time:
                cells.append(part.by_time[name][times])
            elif name in part.by_baseline:
                cells.append(part.by_baseline[name][baselines])
            else:
                step = part.arrays[name].encoding.get("chunks", (1,))[0]
                for chunk in np.unique(times // step).tolist():
                    held = range(chunk * step, (chunk + 1) * step)
                    within, values = (
                        times // step == chunk,
                        self._chunk(name, place, held, channels),
                    )
                    cells.append(values[times[within] - held.start, baselines[within]])
        return np.concatenate(cells)

    def _chunk(self, name: str, place: int, times: range, channels: slice) -> np.ndarray:
        key, array = (self, place, times, channels), self._parts[place].arrays[name]
        if _latest.get(name, ((),))[0] != key:
            _latest.pop(name, None)
            chunk = array[times.start : times.stop, :, channels]
            remedy = "write it again in shorter chunks of time"
            require_memory(2 * chunk.nbytes, f"One chunk of {self._path}", remedy)
            with _reading(self._path):
                _latest[name] = key, chunk.values
        return _latest[name][1]
