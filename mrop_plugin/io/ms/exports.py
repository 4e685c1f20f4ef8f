"""How a set is known for an export, and what it says of its noise.

The visibilities of a bin share their noise in an export, so their scatter does not show it.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from mrop_plugin.io.ms.metadata import read_texts
from mrop_plugin.io.ms.table import open_table

#: The PROJECT of an export.
EXPORT = "mrop export"
#: A keyword of its main table. Each row has a band's centre in Hz, and the complex standard
#: deviation of a visibility of weight 1 there, in Jy.
NOISE_KEYWORD = "MROP_NOISE"


def is_export(path: Path) -> bool:
    with open_table(path) as main:
        keywords = main.keywords
    if NOISE_KEYWORD in keywords or "OBSERVATION" not in keywords:
        return NOISE_KEYWORD in keywords
    with open_table(path, "OBSERVATION") as table:
        return EXPORT in read_texts(table, "PROJECT")


def stated_noises(paths: Sequence[Path]) -> dict[Path, np.ndarray]:
    """Each export's `NOISE_KEYWORD`, which is empty if it has lost that."""
    found = {}
    for path in filter(is_export, paths):
        with open_table(path) as main:
            stated = np.asarray(main.keywords.get(NOISE_KEYWORD, ()))
        sound = stated.dtype.kind == "f" and stated.shape[1:] == (2,)
        found[path] = (
            stated if sound and (np.isfinite(stated) & (stated > 0)).all() else np.zeros(0)
        )
    return found


def noise_at(noises: Mapping[Path, np.ndarray], frequencies: np.ndarray) -> float:
    """The rms over those `frequencies` and those exports, each of which must state it."""
    each = (
        stated[abs(frequencies[:, None] - stated[:, 0]).argmin(axis=1), 1]
        for stated in noises.values()
    )
    return float(np.sqrt(np.mean(np.square(list(each)))))


def doubts(noises: Mapping[Path, np.ndarray], paths: Sequence[Path]) -> Iterator[str]:
    """Warnings, if the noise of those `paths` must be measured although some are exports."""
    cause = "Its visibilities share their noise, so that will be measured too low"
    for path, stated in noises.items():
        if not stated.size:
            yield f"{path} is an export that does not state its noise. {cause}: use its archive."
        elif len(noises) < len(paths):
            yield f"{path} is an export, among sets that are not. {cause}: compress it apart."
