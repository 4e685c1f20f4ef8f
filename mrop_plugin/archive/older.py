"""Formats 1 and 2, as the index of format 3 would describe them.

They have no partitions: a band's bins cross all its blocks. So a band is one partition, unless
nothing is averaged and no array spans the blocks. Then each block is one.
"""

import re
from collections.abc import Mapping
from typing import Any

from mrop_plugin.archive.container import Entry

_NAME = re.compile(r"(?:([QUV])/)?band(\d+)/(?:block(\d+)(/\w+)?|(rounded|measurements))")


def with_partitions(
    meta: dict[str, Any], entries: Mapping[str, Entry]
) -> tuple[dict[str, Any], dict[str, Entry]]:
    """Both, in the terms of format 3. Raises KeyError, TypeError or ValueError for damage."""
    keeps_bins, by_block = meta["sensing"] == "averaged", set[tuple[str | None, int]]()
    folders = [None, *meta.get("stokes", "I")[1:]]
    for folder, bands in zip(folders, [meta["bands"], *meta.get("planes", ())], strict=True):
        for number, band in enumerate(bands):
            blocks, settings = band["blocks"], band["settings"]
            whole = {"number": 0, "blocks": blocks}
            if keeps_bins:
                whole |= {"bins": settings["measurements"], "step": band.get("step", 0.0)}
            band["partitions"] = [whole] * bool(blocks)
            if not (keeps_bins or settings["average"]):
                band["partitions"] = [{"number": n, "blocks": [b]} for n, b in enumerate(blocks)]
                by_block.add((folder, number))

    def renamed(name: str) -> str:
        if not (match := _NAME.fullmatch(name)) or (match[5] and not keeps_bins):
            return name
        folder, band, block, array, values = match.groups()
        partition, block = (block, 0) if (folder, int(band)) in by_block else (0, block)
        start = f"{folder}/" * bool(folder) + f"band{band}/partition{partition}"
        return f"{start}/{values or f'block{block}'}{array or ''}"

    return meta, {renamed(name): entry for name, entry in entries.items()}
