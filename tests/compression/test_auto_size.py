"""--size auto, and the warning that the default field is narrow."""

import numpy as np
import pytest
from click.testing import CliRunner

import mrop_plugin
from mrop_plugin import OptionError
from mrop_plugin.cli import cli
from tests import sets


def with_dishes(path, telescope, diameters):
    ms = sets.write(path, sets.observe())
    with sets.edit(ms, "ANTENNA") as antennas, sets.edit(ms, "OBSERVATION") as observation:
        antennas.putcol("DISH_DIAMETER", np.resize(diameters, 7))
        observation.putcell("TELESCOPE_NAME", 0, telescope)
    return ms


@pytest.mark.parametrize(
    ("telescope", "diameters", "null"),
    [
        ("an array", [25.0, 12.0], 1.2197 * sets.C / 1.3995e9 / 12),
        # A cosine taper's is at 1.5/1.189 times its width at half power.
        ("MeerKAT", [13.5], 1.5 / 1.189 * np.radians(57.5 / 60) * 1.5 / 1.3995),
    ],
)
def test_it_reaches_the_first_null_of_the_smallest_dish(telescope, diameters, null, tmp_path):
    ms, needed = with_dishes(tmp_path / "x.ms", telescope, diameters), 2 * null / (20 * sets.ARCSEC)
    made = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", size="auto", cell=20)
    assert 0.997 * needed < made.size < 1.04 * needed and not made.warnings
    printed = CliRunner().invoke(cli, ["plan", str(ms), "--size", "auto", "--cell", "20"]).stdout
    assert f"{made.size} pixels" in printed
    imaged = mrop_plugin.image(made.path, out=tmp_path / "x", size="auto", dirty_only=True)
    assert imaged.size == made.size


def test_only_a_default_size_that_is_too_small_is_warned_of(tmp_path):
    ms = with_dishes(tmp_path / "x.ms", "MeerKAT", [13.5])
    made = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", cell=20)
    assert "--size auto (480 pixels)" in made.warnings[0]
    assert made.warnings == mrop_plugin.plan(ms, cell=20).warnings
    assert not mrop_plugin.info(made.path).warnings
    assert not mrop_plugin.plan(ms, cell=20, size=256).warnings
    assert not mrop_plugin.plan(ms, cell=38).warnings


@pytest.mark.parametrize(
    ("telescope", "options", "words"),
    [
        ("LOFAR", {"size": "auto"}, "none is known for LOFAR"),
        ("MeerKAT", {"size": "auto", "cell": 0.01}, "no image with pixels of 10 mas"),
        ("MeerKAT", {"size": "wide"}, "a whole number or auto"),
    ],
)
def test_what_cannot_be_covered_is_refused(telescope, options, words, tmp_path):
    with pytest.raises(OptionError, match=words):
        mrop_plugin.plan(with_dishes(tmp_path / "x.ms", telescope, [13.5]), **options)
