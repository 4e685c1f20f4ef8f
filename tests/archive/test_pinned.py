"""Archives of each format version, as released. Never make them again: add new ones beside them.

Each is of a tiny simulated set, with its dirty images as `tests.reference` gave them: those of each
band, for each Stokes plane in turn. Those of a mosaic are its last pointing's.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin.sensing.registry import model_names, provider
from tests import sets

FOLDER = Path(__file__).parent
RELEASED = 1, 2, 3
ARCHIVES = sorted(FOLDER.glob("version*/*.mrop"))


@pytest.mark.parametrize("version", RELEASED)
def test_every_model_of_ours_is_pinned(version):
    ours = {(name, version) for name in model_names() if provider(name) == "mrop-plugin"}
    pinned = map(mrop_plugin.info, FOLDER.glob(f"version{version}/*.mrop"))
    assert {(own.sensing, own.format_version) for own in pinned} == ours


@pytest.mark.parametrize("path", ARCHIVES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_archive_gives_its_recorded_dirty_image(path):
    last = max(len(mrop_plugin.info(path).pointings) - 1, 0)
    archive = mrop_plugin.open_archive(path, pointing=last)
    recorded = np.load(path.with_suffix(".npy"))
    places = product(archive.stokes, range(len(archive.frequencies)))
    for (stokes, band), expected in zip(places, recorded, strict=True):
        assert sets.difference(archive.operator(band, stokes=stokes).dirty(), expected) < 1e-5


def test_format_2_keeps_what_an_export_needs(tmp_path):
    done = mrop_plugin.export(FOLDER / "version2/stokes-averaged.mrop", out=tmp_path / "a.ms")
    assert done.correlations == ("RR", "RL", "LR", "LL")
    assert not any("guessed" in text for text in done.warnings)
