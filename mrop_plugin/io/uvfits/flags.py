"""AIPS's table of flags, which holds for the data besides their negative weights."""

from typing import Any

import numpy as np

# Days. The table's times are in single precision.
_LEEWAY = 2e-7


def apply_flag_table(
    flags: np.ndarray, table: Any, channels: np.ndarray, keys: dict[str, np.ndarray]
) -> None:
    """Set those (row, channel, correlation) `flags` that the rows of the `table` name.

    The `channels` count from 1. `keys` has each row's SOURCE, SUBARRAY, FREQ ID, IF, and FIRST
    and SECOND antenna, as the file counts them, and its TIME in days. In the table, 0 means any.
    """
    days, ranges = keys["TIME"], np.array(table["TIME RANGE"], float) + [-_LEEWAY, _LEEWAY]  # noqa: RUF005
    ranges[~np.any(table["TIME RANGE"], axis=1)] = -np.inf, np.inf
    for number in np.flatnonzero((ranges[:, 0] <= days.max()) & (ranges[:, 1] >= days.min())):
        entry = table[number]
        rows = (ranges[number, 0] <= days) & (days <= ranges[number, 1])
        rows &= _within(keys["IF"], *entry["IFS"])
        for name in ("SOURCE", "SUBARRAY", "FREQ ID"):
            rows &= (entry[name] <= 0) | (keys[name] == entry[name])
        for antenna in filter(None, entry["ANTS"]):
            rows &= (keys["FIRST"] == antenna) | (keys["SECOND"] == antenna)
        if entry["ANTS"][0] == entry["ANTS"][1] > 0:
            rows &= keys["FIRST"] == keys["SECOND"]
        hands = np.ravel(entry["PFLAGS"])[: flags.shape[2]].astype(bool)
        flags[rows] |= _within(channels, *entry["CHANS"])[:, None] & hands


def _within(values: np.ndarray, first: int, last: int) -> np.ndarray:
    return (values >= first) & ((values <= last) | (last <= 0))
