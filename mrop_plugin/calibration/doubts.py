"""Reasons not to calibrate that the held-out measurements cannot give.

Gains that move a source fit all the data well. They may move one in from outside the model, or
pull a signal whose phases are lost onto a chance peak. Powers are mean squares of the weighted
data, in Jy².
"""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

from mrop_plugin.calibration.imager import Imager, Solved
from mrop_plugin.calibration.outside import unmodelled_source

# Emission outside the model can take the place of that within it from this part of its power. At
# equal powers, gains fit either just as well.
_RIVAL = 0.25
# Of the power of a fainter source, N antennas' gains take in about 2/N. They must lower the misfit
# by more than this many over N of it, which leaves room for other such sources.
_ABSORBED = 6.0
# A peak outside was only an effect of the errors if the gains leave under this part of its power.
# It is only a sidelobe of something else if it has under the second part of what they leave.
_GONE, _SIDELOBE = 0.3, 0.03
# The noise's power is known to this part at best, and otherwise to so many of its own σ.
_NOISE_ERROR, _SIGMAS = 0.2, 5.0
# An image under this dynamic range may show only errors, if the data hold so many times the power
# of its model. On simulated VLA tracks, that happens from phase errors of about 80°.
_UNSURE, _INCOHERENT = 7.0, 4.0
# Without its gains, a calibrated peak should be the first image's. The gains have put another
# signal in its place if it would be under the first part of that; or under the second, while they
# leave a signal with over the third part of the model's power.
_REPLACED, _PARTLY_REPLACED, _LEFT = 0.3, 0.7, 0.1


class Doubts:
    """Tests for signs that self-calibration would give a false sky.

    They are about the `first` image, which is finished. Each method gives a reason, or else
    nothing.
    """

    def __init__(self, imager: Imager, first: Solved) -> None:
        self._imager, self._first = imager, first
        self._outside = unmodelled_source(imager.group, first.sky)
        # Each of these takes a pass over the data.
        self._misfits = WeakKeyDictionary[Solved, float]()
        self._data_powers = WeakKeyDictionary[Solved, float]()
        bands, shares = imager.group.bands, imager.group.problem.shares
        records = [band.opened.record for band in bands]
        units = (band.opened.summary.layout.window_power for band in bands)
        self._noise = sum(
            a * b * record.noise**2 for a, b, record in zip(shares, units, records, strict=True)
        )
        error = max(_NOISE_ERROR, _SIGMAS / sum(record.measurements for record in records) ** 0.5)
        measured = all(record.noise_measured for record in records)
        self._noise_error = error * self._noise if measured else float("inf")

    def before_solving(self) -> str:
        if self._outside and self._outside.power > self._first.peak**2:
            return self._of_the_source("Gains would steer it into the model")
        return self.lost_phases() if self._first.dynamic_range < _UNSURE else ""

    def after_solving(self, image: Solved, coherence: float) -> str:
        """`coherence` is that of the image's gains, as `GainSolver.coherence` gives it."""
        kept = coherence * image.peak / self._first.peak
        if kept < _REPLACED or (
            kept < _PARTLY_REPLACED and self._signal_left(image) > _LEFT * self._modelled(image)
        ):
            if self._is_real(self._first):
                return self._of_the_source("The gains that were found steered it into the model")
            return (
                "The gains that were found put another signal in the place of the image's sources. "
                "It is probably a bright source far outside the image: use a wider field."
            )
        if not (self._outside and self._is_real(image)):
            return ""
        power, fall = self._outside.power, self._misfit(self._first) - self._misfit(image)
        # A resolved source has more power than its peak shows, and the misfit has that.
        rival = power > _RIVAL * self._first.peak**2
        if rival or self._signal_left(image) > _RIVAL * self._modelled(image):
            return self._of_the_source("It is too bright for any gains to be trusted")
        if fall < _ABSORBED * power / len(self._imager.group.antennas):
            return self._of_the_source(
                "The gains that were found may only have taken in part of it"
            )
        return ""

    def lost_phases(self) -> str:
        """Whether the data hold far more signal than the first image shows."""
        signal = self._signal_left(self._first)
        if not signal or signal < _INCOHERENT * self._modelled(self._first):
            return ""
        return (
            f"The data hold about {signal**0.5:.2g} Jy of signal that the image does not show, so "
            "its model is too poor to start from. The phase errors may be too large: calibrate on "
            "another source first, or give --gains to start from. If they are not, the signal is "
            "interference, or emission far outside the image."
        )

    def warnings(self, image: Solved, reason: str) -> Iterator[str]:
        """Of emission outside that `image`, unless the `reason` why the rounds ended names it."""
        if self._is_real(image):
            if self._where() not in reason:
                yield self._of_the_source(
                    "Its sidelobes stay in the image, and it pulls on any gains"
                )
            return
        left = 0.0 if image is self._first else self._signal_left(image)
        if left and left > _RIVAL * (modelled := max(self._modelled(image), 0)):
            yield (
                f"The gains leave about {left**0.5:.2g} Jy of signal unexplained, beside "
                f"{modelled**0.5:.2g} in the model. If that is a source far outside the image, "
                "they have taken in part of it, and should not be trusted."
            )

    def _is_real(self, image: Solved) -> bool:
        """Whether the peak outside is about as strong as what that `image` leaves of the data."""
        if not self._outside:
            return False
        centre = self._imager.group.job.joined.metadata.observation.centre
        later = [
            new
            for new in image.outside
            if all(new.centre != old.centre for old in self._first.outside)
        ]
        if self._outside.is_among(later, centre):
            return False
        most = self._misfit(image) - self._noise + min(self._noise_error, self._noise)
        power = self._outside.power
        return most > _GONE * power and power > _SIDELOBE * self._signal_left(image)

    def _misfit(self, image: Solved) -> float:
        if image not in self._misfits:
            self._misfits[image] = self._imager.misfit(image)
        return self._misfits[image]

    def _signal_left(self, image: Solved) -> float:
        """What it leaves beyond the noise, or 0 if that is not sure."""
        excess = self._misfit(image) - self._noise
        return excess if excess > self._noise_error else 0.0

    def _modelled(self, image: Solved) -> float:
        if image not in self._data_powers:
            self._data_powers[image] = self._imager.misfit(image, blank=True)
        return self._data_powers[image] - self._misfit(image)

    def _where(self) -> str:
        assert self._outside is not None
        return self._outside.described(self._imager.group.job.joined.metadata.observation.centre)

    def _of_the_source(self, consequence: str) -> str:
        assert self._outside is not None
        remedy = self._outside.remedy(self._imager.group.job.joined.grid.cell)
        return f"There is {self._where()}. {consequence}: {remedy}."
