"""Archives of format version 1, as released. Never make them again: add new ones beside them.

Each is of a tiny simulated set, with its dirty image as `tests.reference` gave it.
"""

from pathlib import Path

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin.sensing.registry import model_names, provider
from tests import sets

FOLDER = Path(__file__).with_name("version1")
ARCHIVES = sorted(FOLDER.glob("*.mrop"))


def test_every_model_of_ours_is_pinned():
    ours = {name for name in model_names() if provider(name) == "mrop-plugin"}
    assert {mrop_plugin.info(path).sensing for path in ARCHIVES} == ours


@pytest.mark.parametrize("path", ARCHIVES, ids=lambda path: path.stem)
def test_archive_gives_its_recorded_dirty_image(path):
    archive, recorded = mrop_plugin.open_archive(path), np.load(path.with_suffix(".npy"))
    assert len(recorded) == len(archive.frequencies)
    for band, expected in enumerate(recorded):
        assert sets.difference(archive.operator(band).dirty(), expected) < 1e-5
