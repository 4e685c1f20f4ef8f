"""Phase centres in the frames that Measurement Sets use, as directions that FITS can label."""

import math

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import ASTROPY_FRAMES, Direction

_EQUATORIAL = {"J2000": "J2000", "ICRS": "ICRS", "B1950": "B1950", "B1950_VLA": "B1950"}
_ASTROPY = {
    **ASTROPY_FRAMES,
    "GALACTIC": "galactic",
    "SUPERGAL": "supergalactic",
    "ECLIPTIC": "barycentricmeanecliptic",
}
_NOT_EQUATORIAL = ("GALACTIC", "SUPERGAL", "ECLIPTIC", "MECLIPTIC", "TECLIPTIC")

_FRAMES = (
    "J2000", "JMEAN", "JTRUE", "APP", "B1950", "B1950_VLA", "BMEAN", "BTRUE", "GALACTIC", "HADEC",
    "AZEL", "AZELSW", "AZELGEO", "AZELSWGEO", "JNAT", "ECLIPTIC", "MECLIPTIC", "TECLIPTIC",
    "SUPERGAL", "ITRF", "TOPO", "ICRS",
)  # fmt: skip
_BODIES = (
    "MERCURY", "VENUS", "MARS", "JUPITER", "SATURN", "URANUS", "NEPTUNE", "PLUTO", "SUN", "MOON",
    "COMET",
)  # fmt: skip
#: casacore's MDirection::Types.
FRAME_CODES = dict(enumerate(_FRAMES)) | dict(enumerate(_BODIES, 32))


def image_centre(
    longitude: float, latitude: float, frame: str, uvw_frame: str, time: float
) -> Direction:
    """The phase centre in the frame whose north the UVW point to, which is the image's.

    Most sets label their UVW 'ITRF' and mean the phase centre's frame, or J2000 if that is not
    equatorial. `time` is in MS seconds.
    """
    frame = _EQUATORIAL.get(frame, frame)
    if frame not in (*_ASTROPY, "APP") or uvw_frame.startswith((*_NOT_EQUATORIAL, "AZEL")):
        raise DataError(
            f"The phase centre is in the frame {frame} and the UVW in {uvw_frame}, which an "
            "equatorial image cannot follow: rephase the set to J2000, as CASA's phaseshift does."
        )
    if frame == "APP":
        longitude, latitude, frame = *_from_apparent(longitude, latitude, time), "ICRS"
    target = _EQUATORIAL.get(uvw_frame) or _EQUATORIAL.get(frame, "J2000")
    # ICRS and J2000 share their north to 0.02 arcsec, so either label fits the same UVW.
    if frame == target or {frame, target} == {"ICRS", "J2000"}:
        return Direction(longitude % math.tau, latitude, frame)
    return _converted(longitude, latitude, frame, target)


def separation(first: Direction, second: Direction) -> float:
    """The angle between two directions in radians, taking ICRS and J2000 as one, as CASA does."""
    if (first.frame == "B1950") != (second.frame == "B1950"):
        second = _converted(second.ra, second.dec, second.frame, first.frame)
    return first.separation(second)


def _converted(longitude: float, latitude: float, frame: str, target: str) -> Direction:
    from astropy.coordinates import SkyCoord

    given = SkyCoord(longitude, latitude, unit="rad", frame=_ASTROPY[frame])
    found = given.transform_to(_ASTROPY[target])
    return Direction(float(found.ra.rad), float(found.dec.rad), target)


def _from_apparent(ra: float, dec: float, time: float) -> tuple[float, float]:
    import erfa

    date = (erfa.DJM0, time / erfa.DAYSEC)
    ra, dec, _ = erfa.atic13(ra + erfa.eo06a(*date), dec, *date)
    return float(ra), float(dec)
