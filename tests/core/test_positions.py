import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from mrop_plugin import OptionError
from mrop_plugin.core.positions import parse_position


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("12h01m53s -18d52m01s", "12h01m53s -18d52m01s"),
        ("12:01:53.25 -18:52:01.5", "12h01m53.25s -18d52m01.5s"),
        (" 12:01:53.25, -18.52.01.5 ", "12h01m53.25s -18d52m01.5s"),
        ("0h0m1s −00d30m", "0h0m1s -0d30m0s"),
        ("23h59m +89d59m59.9s", "23h59m0s 89d59m59.9s"),
        ("180.47 -18.867", "180.47d -18.867d"),
        ("180.47deg,18deg", "180.47d 18d"),
        ("-10 -90", "350d -90d"),
    ],
)
def test_a_position_is_read_as_astropy_reads_it(typed, meant):
    found = SkyCoord(*parse_position(typed, "--centre"), unit="rad")
    assert found.separation(SkyCoord(meant)).arcsec < 1e-8


@pytest.mark.parametrize(
    "typed",
    ["", "180", "1 2 3", "180 91", "25h0m0s 0", "12h61m0s 0", "0 10d0m60s", "nan 0", "M 31", np.pi],
)
def test_what_is_no_position_is_refused_with_an_example(typed):
    with pytest.raises(OptionError, match=r"--centre cannot be.*12h01m53s"):
        parse_position(typed, "--centre")
