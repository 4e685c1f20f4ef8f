"""From archives and their sets to all that is lost, in one pass over the sets."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.described import in_view
from mrop_plugin.checking.audit import Audit
from mrop_plugin.checking.held import SAME_CHANNEL
from mrop_plugin.checking.inventory import Comparison, take_stock
from mrop_plugin.checking.missing import Missing
from mrop_plugin.checking.result import KINDS, Limit, Loss
from mrop_plugin.checking.searches import Finding, Panel
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.ordering import nearest
from mrop_plugin.core.progress import track
from mrop_plugin.core.text import named
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.io.ms.window import windows_of
from mrop_plugin.io.reader import Reader
from mrop_plugin.io.time_ranges import time_ranges
from mrop_plugin.products.model import SkyModel
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.runtime.workers import Workers

#: Gives the sky of an archive, by Stokes plane.
Models = Callable[[Contents], Mapping[str, SkyModel]]

# A range of time takes at most this part of the memory, and so many bytes.
_RANGE_SHARE, _LARGEST_RANGE = 1 / 12, 150e6


@dataclass(eq=False)
class Verdict:
    """All that `check` found: losses, limits, pictures and warnings.

    Each of the `panels`, by kind, is of a loss if there is one.
    """

    losses: list[Loss] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    panels: dict[str, Panel] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def find_losses(
    archives: Sequence[Contents],
    sets: Sequence[Path],
    models: Models,
    gains: Gains | None,
    disk_cache: DiskCache,
    workers: Workers,
    selection: Selection | None = None,
    stokes: str = "",
) -> Verdict:
    """Only the `selection` counts, and only those `stokes` unless they are empty."""
    comparisons, losses = take_stock(archives, sets, selection or Selection(), stokes)
    verdict, findings = Verdict(losses), dict[Audit, list[Finding]]()
    usable = clipped = 0
    # Archives with another centre or frame are compared apart, but may be of the same rows.
    for same in _by_rows(comparisons):
        found, counts = dict[Audit, list[Finding]](), list[tuple[list[Loss], Missing]]()
        for comparison in same:
            share = replace(workers, memory=workers.memory / len(comparison.archives))
            audits = [
                Audit(archive, models(archive), gains, comparison.dataset, disk_cache, share)
                for archive in comparison.archives
            ]
            planes = _compare(comparison, audits, workers)
            counts.append((next(filter(None, ([*p.losses()] for p in planes)), []), planes[0]))
            found |= {audit: audit.findings() for audit in audits}
        lost, missing = next((count for count in counts if not count[0]), counts[0])
        verdict.losses += lost
        usable, clipped = usable + missing.usable, clipped + missing.clipped
        findings |= {audit: list(_not_kept_elsewhere(audit, found)) for audit in found}
    if comparisons and all(loss.kind != "data" for loss in verdict.losses + _losses(findings)):
        but = f", but for {clipped:,} outliers that --clip left out" * bool(clipped)
        verdict.limits.append(
            Limit("data", f"All {usable:,} usable visibilities are archived{but}.")
        )
    _gather(findings, verdict)
    verdict.warnings += _doubts(archives, list(findings), bool(verdict.losses))
    return verdict


def _by_rows(comparisons: Sequence[Comparison]) -> list[list[Comparison]]:
    groups: dict[tuple[object, ...], list[Comparison]] = {}
    for comparison in comparisons:
        pairs = zip(comparison.dataset.sources, comparison.dataset.runs, strict=True)
        rows = ((source.path, source.column, runs.start.tobytes()) for source, runs in pairs)
        groups.setdefault(tuple(rows), []).append(comparison)
    return list(groups.values())


def _compare(comparison: Comparison, audits: list[Audit], workers: Workers) -> list[Missing]:
    """Returns what is missing from each Stokes plane that any archive keeps."""
    dataset, stokes = comparison.dataset, comparison.dataset.stokes
    bands = {plane: [band for a in audits for band in a.bands.get(plane, ())] for plane in stokes}
    missing = {p: Missing(bands[p], dataset.antennas, dataset.label) for p in stokes if bands[p]}
    reader = Reader(
        dataset.bands(1), dataset.selection.uvrange, count_outliers=False, stokes=stokes
    )
    most = min(_RANGE_SHARE * workers.memory, _LARGEST_RANGE)
    (ranges,) = time_ranges(windows_of(dataset), len(dataset.antennas), len(stokes), most)
    ahead = min(workers.threads, 2, len(ranges))
    each = threaded_map(lambda time_range: reader.read_planes(time_range, True), ranges, ahead)
    for planes in track(each, "Comparing with the set", len(ranges)):
        blocks = {plane: block for plane, ((block,), _) in zip(stokes, planes, strict=True)}
        found = {
            p: np.zeros(b.weights.shape, bool) for p, b in blocks.items() if b and p in missing
        }
        for audit in audits:
            audit.add(blocks, found)
        for plane, held in found.items():
            missing[plane].add(blocks[plane], held)  # type: ignore[arg-type]
    return list(missing.values())


def _not_kept_elsewhere(audit: Audit, found: Mapping[Audit, list[Finding]]) -> Iterator[Finding]:
    """Its findings, without the losses that another archive of the same data makes good."""
    others = [other for other in found if other is not audit and found[other]]
    for finding in found[audit]:
        if not (finding.peak and any(_keeps(o, found[o], audit, finding) for o in others)):
            yield finding


def _keeps(other: Audit, its: list[Finding], audit: Audit, lost: Finding) -> bool:
    assert lost.peak is not None
    kind, theirs, ours = lost.outcome.kind, other.subject, audit.subject
    place = audit.contents.metadata.observation.centre.offset(lost.peak.east, lost.peak.north)
    if not in_view(other.contents, place):
        return False
    if any(isinstance(f.outcome, Loss) and f.outcome.kind in (kind, "data") for f in its):
        return False
    times, frequencies = ours.times, ours.frequencies
    if lost.span and kind == "line":
        frequencies = frequencies[(lost.span[0] <= frequencies) & (frequencies <= lost.span[1])]
    elif lost.span and kind == "transient":
        times = times[(lost.span[0] <= times) & (times <= lost.span[1])]
    if not np.isin(times, theirs.times).all():
        return False
    ratios, reach = other.doppler(times) / audit.doppler(times), max(other.step, audit.step) / 2
    shifted = np.outer([ratios.min(), ratios.max()], frequencies).ravel()
    return bool((nearest(theirs.frequencies, shifted, reach or SAME_CHANNEL) >= 0).all())


def _losses(findings: Mapping[Audit, list[Finding]]) -> list[Loss]:
    outcomes = (finding.outcome for found in findings.values() for finding in found)
    return [outcome for outcome in outcomes if isinstance(outcome, Loss)]


def _gather(findings: Mapping[Audit, list[Finding]], verdict: Verdict) -> None:
    """Of several archives' limits, the weakest stands."""
    verdict.losses += _losses(findings)
    verdict.losses.sort(key=lambda loss: KINDS.index(loss.kind))
    for kind in KINDS[1:]:
        alike = [f for found in findings.values() for f in found if f.outcome.kind == kind]
        alike.sort(key=lambda f: (isinstance(f.outcome, Loss), abs(f.outcome.flux_jy or 0)))
        if alike and isinstance(limit := alike[-1].outcome, Limit):
            verdict.limits.append(limit)
        if panels := [finding.panel for finding in alike if finding.panel]:
            verdict.panels[kind] = panels[-1]


def _doubts(archives: Sequence[Contents], audits: list[Audit], lost: bool) -> Iterator[str]:
    used = {audit.contents: audit for audit in audits if audit.matched}
    for audit in (audit for audit in used.values() if audit.unmodelled):
        yield (
            f"There is no model of Stokes {named(audit.unmodelled)}, so only the other planes of "
            f"{audit.contents.name} were searched for lines and transients."
        )
    for archive in archives:
        if archive not in used and not (lost and len(archives) == 1):
            yield f"{archive.name} holds none of the data that were checked."
        elif archive in used and not (
            used[archive].compared or archive.metadata.origin.fingerprints
        ):
            yield (
                f"{archive.name} has the sets' times, baselines and channels, but its values "
                "could not be compared with theirs."
            )
