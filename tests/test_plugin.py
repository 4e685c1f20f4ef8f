"""The example of a separate package with a sensing model, installed by pip."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mrop_plugin
from tests import sets
from tests.calibration.drifting import drifting

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples/mrop-folded"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with the example installed in it."""
    folder = tmp_path_factory.mktemp("plugin")
    # pip builds in the source folder.
    source = shutil.copytree(EXAMPLE, folder / "source")
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    pip = sys.executable, "-m", "pip", "install", "--quiet", *offline
    subprocess.run([*pip, "--target", folder / "site", source], check=True)
    return folder / "site"


def mrop(*arguments, site=None):
    search = [str(folder) for folder in (site, os.environ.get("PYTHONPATH")) if folder]
    return subprocess.run(
        [sys.executable, "-m", "mrop_plugin", *map(str, arguments), "--json"],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(search)},
        capture_output=True,
        encoding="utf-8",
    )


def printed(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def archive(site):
    ms, path = site.parent / "obs.ms", site.parent / "obs.mrop"
    observed = mrop_plugin.simulate(out=ms, sky="point", size=32, integrations=20)
    shape = "--size", 32, "--cell", observed.cell_arcsec, "--measurements", 2000
    printed(mrop("compress", ms, "--out", path, "--sensing", "folded", *shape, site=site))
    return path


def test_info_describes_a_plugins_archive(site, archive):
    described = printed(mrop("info", archive, site=site))
    assert (described["sensing"], described["measurements"]) == ("folded", 2000)


def test_a_plugins_archive_images_the_sky(site, archive, tmp_path):
    imaged = printed(mrop("image", archive, "--out", tmp_path / "sky", site=site))
    assert imaged["flux_jy"] == pytest.approx(1, rel=0.05)
    assert imaged["reduced_chi2"] == pytest.approx(1, rel=0.2)


def test_the_example_foretells_its_noise(site, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(site)
    ms = mrop_plugin.simulate(out=tmp_path / "empty.ms", sky="empty", size=64, integrations=30).path
    result = mrop_plugin.image(
        ms, out=tmp_path / "empty", size=64, sensing="folded", measurements=3000, dirty_only=True
    )
    assert result.noise_factor > 1.2
    assert np.std(result.dirty) == pytest.approx(result.expected_rms_jy, rel=0.1)


def test_a_plugins_archive_can_be_self_calibrated(site, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(site)
    truth = drifting()
    ms = sets.write(tmp_path / "a.ms", truth.observed())
    options = {"sensing": "folded", "measurements": 2000, "max_interval": 240, **sets.IMAGE}
    found = mrop_plugin.selfcal(ms, out=tmp_path / "a", **options)
    assert found.residual_rms_jy < 1.2 * found.expected_rms_jy
    assert truth.phase_error(found.paths["gains"]) < 0.03


def test_without_the_plugin_the_message_names_it(archive, tmp_path):
    done = mrop("image", archive, "--out", tmp_path / "sky")
    assert done.returncode == 1
    assert "'folded'" in done.stderr and "mrop-folded" in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_the_manual_shows_the_example_as_it_is():
    page = (ROOT / "docs/development/adding-a-model.md").read_text(encoding="utf-8")
    assert (EXAMPLE / "mrop_folded.py").read_text(encoding="utf-8") in page


FIXED = """
from dataclasses import replace

from mrop_folded import Folded


class Fixed(Folded):
    accepts = frozenset()

    def resolve(self, settings):
        return replace(settings, measurements=4000)


class Slow(Fixed):
    def seconds(self):
        return 1e6
"""


@pytest.fixture
def fixed_size(site, tmp_path, monkeypatch):
    """Registers `fixed` and `slow`, two models that take no --measurements."""
    (tmp_path / "mrop_fixed.py").write_text(FIXED)
    (record := tmp_path / "mrop_fixed-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: mrop-fixed\nVersion: 1\n")
    (record / "entry_points.txt").write_text(
        "[mrop_plugin.operators]\nfixed = mrop_fixed:Fixed\nslow = mrop_fixed:Slow\n"
    )
    monkeypatch.syspath_prepend(site)
    monkeypatch.syspath_prepend(tmp_path)


def test_advice_for_a_plugin_of_fixed_size_can_be_followed(fixed_size, small_set, tmp_path):
    options = {"sensing": "fixed", "quantise": 0, **sets.IMAGE}
    advice = mrop_plugin.plan(small_set, **options).recommended
    assert (advice.options, advice.measurements) == ("--sensing fixed", 4000)
    archive = mrop_plugin.compress(small_set, out=tmp_path / "x", **options)
    assert archive.bytes == pytest.approx(advice.bytes, rel=0.05)
    with pytest.raises(mrop_plugin.ResourceError, match=r"use --sensing mrop\.$"):
        mrop_plugin.compress(small_set, out=tmp_path / "y", sensing="slow", **sets.IMAGE)
