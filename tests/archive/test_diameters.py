"""An archive records its dishes' diameters, for the primary beam."""

from pathlib import Path

import numpy as np

import mrop_plugin
from mrop_plugin.archive.contents import read_contents
from tests.sets import IMAGE, edit, write


def recorded(archive):
    return read_contents(archive).metadata.observation.diameters


def with_diameters(path, seen, diameters):
    with edit(write(path, seen), "ANTENNA") as table:
        table.putcol("DISH_DIAMETER", np.array(diameters, float))
    return path


def compressed(ms, folder):
    mrop_plugin.compress(ms, out=folder / "a.mrop", sensing="classical", **IMAGE)
    return folder / "a.mrop"


def test_diameters_follow_the_sorted_names_and_nonsense_becomes_zero(observed, tmp_path):
    backwards = observed.renumbered(np.arange(7)[::-1])
    ms = with_diameters(tmp_path / "a.ms", backwards, [7, 12, np.nan, np.inf, -1, 0, 13.5])
    assert recorded(compressed(ms, tmp_path)) == (13.5, 0, 0, 0, 0, 12, 7)


def test_one_set_gives_the_diameters_that_another_lacks(observed, tmp_path):
    early = observed.time < np.median(observed.time)
    first = with_diameters(tmp_path / "a.ms", observed.rows(early), [25] * 7)
    with edit(second := write(tmp_path / "b.ms", observed.rows(~early)), "ANTENNA") as table:
        table.removecols("DISH_DIAMETER")
    assert recorded(compressed([first, second], tmp_path)) == (25,) * 7


def test_an_archive_without_diameters_has_none():
    assert recorded(min(Path(__file__).with_name("version1").glob("*.mrop"))) == ()
