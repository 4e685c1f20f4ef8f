"""Archives of small sets with several partitions, which a real set gets only if it is large."""

from contextlib import contextmanager

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin.compression import scope
from tests import sets

PARTITIONS = 4
SEEN = sets.observe(antennas=6, times=48, channels=6, interval=200.0)


@contextmanager
def small_partitions():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scope, "_MOST_VISIBILITIES", SEEN.data.size // PARTITIONS)
        patch.setattr(scope, "_MOST_ADDED", 10)
        yield


def compress(ms, out, **options):
    with small_partitions():
        return mrop_plugin.compress(ms, out=out, **{"sensing": "averaged", **sets.IMAGE, **options})


def in_partition(number):
    """Which of `SEEN`'s rows it holds."""
    return np.unique(SEEN.time, return_inverse=True)[1] * PARTITIONS // 48 == number
