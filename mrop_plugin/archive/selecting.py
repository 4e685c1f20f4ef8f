"""What --antenna, --timerange, --scan and --spw keep of archives."""

from collections.abc import Iterator, Sequence

import numpy as np

from mrop_plugin.archive.contents import Contents, Key
from mrop_plugin.archive.described import all_frequencies, all_times, details_of
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.kept import Kept
from mrop_plugin.io.antenna_selection import AntennaTable, chosen_baselines, require_antennas
from mrop_plugin.io.details import Details
from mrop_plugin.io.ms.selection import Selection, Window, choose_channels, unmatched_items
from mrop_plugin.io.spelling import parse_scans, parse_spw
from mrop_plugin.io.time_selection import chosen_times

#: The options that choose among an archive's bins.
CHOOSERS = ("antenna", "timerange", "scan", "spw")


def choosing(selection: Selection) -> Selection:
    """With only its `CHOOSERS`."""
    return Selection(**{name: getattr(selection, name) for name in CHOOSERS})


def kept_of(
    archives: Sequence[Contents], selection: Selection
) -> tuple[dict[Key, Kept], list[str]]:
    """By each archive's key, unless nothing is chosen; and warnings of what had to be guessed.

    As for sets, each item of the `selection` must match something in one of them.
    """
    if not str(selection := choosing(selection)):
        return {}, []
    for archive in archives:
        _require_bins(archive, selection)
    details, times = list(map(details_of, archives)), list(map(all_times, archives))
    tables = list(map(_antennas, archives, details))
    windows = list(map(_windows, archives, details))
    scans = [each.scans_at(when) for each, when in zip(details, times, strict=True)]
    require_antennas(selection.antenna, tables)
    _require_matches(selection, [w for each in windows for w in each], np.concatenate(scans))

    spw, terms, kept = parse_spw(selection.spw), parse_scans(selection.scan), {}
    for n, in_range in enumerate(chosen_times(selection.timerange, times)):
        in_scans = [not terms or any(term.matches(scan) for term in terms) for scan in scans[n]]
        channels = [w.frequencies[choose_channels(spw, w)] for w in windows[n]]
        baselines = chosen_baselines(selection.antenna, tables[n])
        kept[archives[n].key] = Kept(baselines, times[n][in_range & in_scans], np.hstack(channels))
    return kept, [text for archive in archives for text in _guesses(archive, selection)]


def _require_bins(archive: Contents, selection: Selection) -> None:
    if not archive.model.keeps_weights_open():
        raise OptionError(
            f"{str(selection).split()[0]} cannot choose among the data of {archive.path}, since "
            f"{archive.metadata.sensing} has mixed them. Leave it out, or compress the Measurement "
            "Set again; --sensing averaged keeps that choice open."
        )


def _require_matches(selection: Selection, windows: list[Window], scans: np.ndarray) -> None:
    if empty := unmatched_items(selection, windows, np.unique(scans).tolist()):
        sizes = {window.number: len(window.frequencies) for window in windows}
        listed = ", ".join(f"{number}:0~{size - 1}" for number, size in sorted(sizes.items()))
        raise DataError(
            f"{empty[0]} selects nothing. There are windows {listed}, and scans "
            f"{', '.join(map(str, np.unique(scans)))}: choose among those."
        )


def _antennas(archive: Contents, details: Details) -> AntennaTable:
    labels, known = archive.metadata.observation.antennas, archive.metadata.details is not None
    return AntennaTable(labels, [antenna.number if known else -1 for antenna in details.antennas])


def _windows(archive: Contents, details: Details) -> list[Window]:
    """The original's, with all their channels, if it has the subtables."""
    found = [
        Window(*window) for tables in archive.metadata.subtables for window in tables.windows()
    ]
    if found and not archive.metadata.origin.resampled:
        return found
    frequencies, (widths, owners) = all_frequencies(archive), details.by_channel()
    return [
        Window(number, name, frequencies[owners == number], widths[owners == number])
        for number, name in enumerate(details.windows)
    ]


def _guesses(archive: Contents, selection: Selection) -> Iterator[str]:
    metadata = archive.metadata
    if selection.scan and metadata.details is None:
        yield (
            f"{archive.path.name} does not record its scans, so they are counted from 1 by the "
            "gaps between them: --timerange is safer."
        )
    terms = parse_spw(selection.spw)
    by_hertz = all(t.text == "*" and all(part.physical for part in t.channels) for t in terms)
    if not by_hertz and (metadata.origin.resampled or not metadata.subtables):
        yield (
            f"{archive.path.name} does not record the numbers of its windows and channels, so "
            "those that it holds are counted from 0 by rising frequency: a range such as "
            "--spw 1400~1420MHz is safer."
        )
