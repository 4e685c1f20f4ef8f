"""MROP as the data arrive: each batch is projected, added to the measurements, and forgotten."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.compression.acquisition.batch import (
    Batch,
    baseline_visibilities,
    checked_voltages,
    usable_visibilities,
)
from mrop_plugin.compression.acquisition.beamforming import antenna_powers, beamform
from mrop_plugin.compression.acquisition.decomposition import decompose
from mrop_plugin.compression.acquisition.instrument import Instrument
from mrop_plugin.compression.acquisition.ledger import Ledger
from mrop_plugin.compression.acquisition.planned_weights import PlannedWeights
from mrop_plugin.compression.acquisition.recorder import Recorder
from mrop_plugin.compression.acquisition.sealing import seal_acquisition
from mrop_plugin.compression.acquisition.settings import AcquisitionOptions, Settings
from mrop_plugin.compression.description import ArchiveInfo, describe
from mrop_plugin.core import files
from mrop_plugin.core.arguments import checked_uvw
from mrop_plugin.core.errors import DataError, OptionError, OutputError
from mrop_plugin.core.files import PathLike
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.units import Measure
from mrop_plugin.core.weighting import over_natural
from mrop_plugin.options.archive import ArchiveOptions, GridOptions, SensingOptions, WeightOptions
from mrop_plugin.runtime.blas import one_blas_thread
from mrop_plugin.runtime.memory import require_memory
from mrop_plugin.sensing.model import SensingSettings
from mrop_plugin.sensing.mrop import Modulation, shaped
from mrop_plugin.sensing.streams import Streams

# α and β, with their copies in double precision.
_BYTES_PER_SKETCH_ENTRY = 96
# Leaves room to sum any number of batches into single precision.
_LARGEST_VALUE = 1e18


class Accumulator:
    """Compresses one batch (an integration of one channel) at a time into an `mrop` archive.

    Add batches by rising time, and within a time by rising channel. A batch that is refused with
    a `DataError` changes nothing. The archive appears at `finish`, or at the end of a `with`
    block; an exception that leaves the block leaves no file. Use it from one thread at a time.

    Parameters
    ----------
    out
        The archive to write.
    antennas
        The antennas' names, in the order of every array that is given later.
    frequencies, channel_width
        The channels' centres in Hz, rising, and their width (a bare number is Hz).
    phase_centre
        J2000 right ascension and declination; bare numbers are degrees.
    cell, size, measurements, projections, modulations, modulation, seed, robust, weight_grid
        As for `compress`. There is no averaging.
    weighting
        natural, or with `planned_uvw` uniform or briggs.
    planned_uvw
        (integration, antenna, 3): the `uvw` that are expected. They fix the density of samples,
        and the number of batches that `measurements` are shared among.
    rank
        R, the most rank-one terms that carry the weights of voltages. Default: as many as make
        them exact.
    noise
        The complex standard deviation in Jy of a visibility of weight 1. Default: measured.
    quantise
        As for `compress`: the rounding step, in standard deviations of each measurement.
    field, telescope
        Names for the images' headers.
    overwrite
        Replace `out` if it exists.
    """

    def __init__(
        self,
        out: PathLike,
        *,
        antennas: Sequence[str],
        frequencies: ArrayLike,
        channel_width: Measure,
        phase_centre: tuple[Measure, Measure],
        cell: Measure,
        size: int | None = None,
        measurements: int | None = None,
        projections: int | None = None,
        modulations: int | None = None,
        modulation: str | None = None,
        seed: int | None = None,
        weighting: str = "natural",
        robust: float | None = None,
        weight_grid: int | None = None,
        planned_uvw: ArrayLike | None = None,
        rank: int | None = None,
        noise: float | None = None,
        quantise: float | None = None,
        field: str = "",
        telescope: str = "",
        overwrite: bool = False,
    ) -> None:
        asked = AcquisitionOptions(
            out=out, phase_centre=phase_centre, cell=cell, weighting=weighting, rank=rank,
            noise=noise, field=field, telescope=telescope, overwrite=overwrite,
        )  # fmt: skip
        # There is no averaging: a bin's weight is not known until its last sample has come.
        sensing = SensingOptions(
            sensing="mrop", measurements=measurements, projections=projections,
            modulations=modulations, modulation=modulation, average=0, seed=seed,
            quantise=quantise,
        )  # fmt: skip
        grid = GridOptions(size=size, cell=cell)
        weights = WeightOptions(weighting=weighting, robust=robust, weight_grid=weight_grid)
        choices = ArchiveOptions(grid=grid, sensing=sensing, weights=weights)
        self._settings = settings = Settings(asked, choices)
        instrument = Instrument.of(settings.geometry.fov, antennas, frequencies, channel_width)
        self._instrument = instrument
        track, shape = None, ("integration", len(instrument.names), 3)
        if planned_uvw is not None:
            track = checked_uvw(planned_uvw, "planned_uvw", shape, OptionError)
        self._outputs = Outputs()
        self._outputs.claim(settings.path, settings.overwrite)
        batches = 0 if track is None else len(track) * len(instrument.band.frequencies)
        self._sensing = shaped(settings.recipe.settings, settings.geometry.pixels, batches)
        self._slots = _empty_slots(self._sensing, len(instrument.names))
        # These have the antennas in the caller's order, and the archive's have them by name.
        self._streams = Streams.of(settings.recipe.seed, 0, instrument.given_names)
        self._weights = PlannedWeights.of(instrument, settings.recipe.weighting, track)
        self._ledger = Ledger()
        self._sealed: ArchiveInfo | None = None
        self._result: ArchiveInfo | None = None

        opened = ExitStack()
        # This also removes the temporary file of an accumulator that is dropped unfinished.
        self._close = weakref.finalize(self, opened.close)
        opened.callback(self._outputs.discard)
        with self._writing(), self._outputs.new(settings.path) as hidden:
            self._writer = opened.enter_context(Writer(hidden))
            self._recorder = Recorder(instrument, self._writer)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self.finish()
        finally:
            self._close()

    @property
    def weight_error(self) -> float:
        """The relative rms error that `rank` has left so far in the amplitude weights, √W."""
        return self._ledger.weight_error

    @one_blas_thread()
    def add_visibilities(
        self,
        time: float,
        uvw: ArrayLike,
        visibilities: ArrayLike,
        *,
        channel: int = 0,
        weights: ArrayLike | None = None,
        flags: ArrayLike | None = None,
    ) -> None:
        """Add a batch from a correlator.

        Parameters
        ----------
        time
            The integration's midpoint, in seconds since MJD 0 as in a Measurement Set.
        uvw
            (antenna, 3) in metres. Baseline [i, j] is at uvw[i] − uvw[j], where a source gives
            exp(+2πi(ul + vm + w(n − 1))).
        visibilities
            (antenna, antenna), Hermitian: calibrated Stokes I in Jy. The diagonal is not read.
        channel
            The batch's place in `frequencies`.
        weights
            Natural weights: (antenna, antenna), or (antenna,) factors whose products they are.
            Default: 1.
        flags
            (antenna,) or (antenna, antenna), true for what to leave out, which may be NaN.
        """
        self._require_open()
        instrument = self._instrument
        both = baseline_visibilities(instrument, visibilities)
        finite = np.isfinite(both).all(axis=0)
        batch = self._batch(
            finite, np.count_nonzero(both, axis=0) == 0, time, channel, uvw, weights, flags
        )
        decoded, imaging, entry = self._weigh(batch)
        values = usable_visibilities(both, batch)
        _require_modest(np.abs(values), "visibility")
        alpha, beta = self._sketches()
        weighted = instrument.matrix(np.sqrt(imaging) * values)
        self._add(batch, decoded, entry, np.vecdot(alpha, beta @ weighted.T), values)

    @one_blas_thread()
    def add_voltages(
        self,
        time: float,
        uvw: ArrayLike,
        voltages: ArrayLike,
        *,
        channel: int = 0,
        weights: ArrayLike | None = None,
        flags: ArrayLike | None = None,
    ) -> None:
        """Add a batch by random beamforming, without forming its visibilities.

        `voltages` are complex, (antenna, sample), calibrated in √Jy and phased to the centre: the
        mean of voltages[i]·conj(voltages[j]) is visibility [i, j]. An antenna with a sample that
        is not finite is left out of the batch. The rest is as for `add_visibilities`.
        """
        self._require_open()
        instrument, (first, second) = self._instrument, self._instrument.given_pairs
        voltages = checked_voltages(instrument, voltages)
        powers = antenna_powers(voltages)
        finite = np.isfinite(powers[first]) & np.isfinite(powers[second])
        dead = (powers[first] == 0) | (powers[second] == 0)
        batch = self._batch(finite, dead, time, channel, uvw, weights, flags)
        decoded, imaging, entry = self._weigh(batch)
        if not entry.usable:
            return self._add(batch, decoded, entry, None, None)
        amplitudes = instrument.matrix(np.sqrt(imaging))
        powers = np.where(amplitudes.any(axis=1), powers, 0)
        _require_modest(powers, "antenna's power")
        terms = decompose(amplitudes, self._settings.rank)
        entry = replace(
            entry,
            missed_weight=terms.error(amplitudes) ** 2 / 2,
            voltage_unit_power=entry.unit_power,
            # The radiometer equation: a visibility's variance is the product of two powers over I.
            voltage_power=float(imaging @ (powers[first] * powers[second])) / voltages.shape[1],
        )
        alpha, beta = self._sketches()
        self._add(batch, decoded, entry, beamform(voltages, powers, alpha, beta, terms), None)

    def finish(self) -> ArchiveInfo:
        """Write the archive, and describe it as `info` does. Read its `warnings`.

        Calling it again gives the same description.
        """
        if self._result is not None:
            return self._result
        if self._sealed is None or not self._close.alive:
            self._require_open()
        settings, ledger = self._settings, self._ledger
        if not ledger.usable:
            raise DataError(
                f"There is nothing to put in {settings.path}: of {ledger.samples:,} visibilities "
                f"added, {ledger.beyond_grid:,} lie beyond the uv grid, {ledger.not_finite:,} are "
                f"not finite, {ledger.zeros + ledger.zero_uvw:,} have a value or a UVW of zero, "
                "and the rest are flagged. Add usable batches, or use a smaller `cell`."
            )
        # The data cannot be had again, so refuse while the caller can still clear the way.
        self._outputs.claim(settings.path, settings.overwrite)
        if self._sealed is None:
            with self._writing():
                coverage = self._instrument, self._recorder, ledger, self._weights.factors
                seal_acquisition(self._writer, settings, *coverage, self._sensing, self._slots)
                (contents := read_contents(self._writer.path)).verify()
                self._sealed = describe(contents)
        self._outputs.publish()
        self._close()
        self._result = replace(self._sealed, path=settings.path)
        return self._result

    def _batch(self, finite: np.ndarray, zero: np.ndarray, *given: Any) -> Batch:
        """Zeros are drop-outs, unless there has been nothing else yet: the sky may be empty."""
        ledger = self._ledger
        if zero.all() and ledger.usable == ledger.kept_zeros:
            return replace(Batch.of(self._instrument, finite, ~zero, *given), blank=True)
        return Batch.of(self._instrument, finite, zero, *given)

    def _weigh(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, Ledger]:
        """A batch's decoded UVW, its imaging weights, and its entry in the ledger."""
        self._recorder.check_order(batch)
        uvw = self._recorder.decoded_uvw(batch)
        frequency = self._instrument.band.frequencies[batch.channel]
        imaging, unplanned = self._weights.at(uvw, frequency, batch.weights)
        entry = Ledger(
            samples=len(imaging),
            usable=int(np.count_nonzero(batch.weights)),
            not_finite=batch.not_finite,
            beyond_grid=batch.beyond_grid,
            zeros=batch.zeros,
            zero_uvw=batch.zero_uvw,
            kept_zeros=int(np.count_nonzero(batch.weights)) * batch.blank,
            unplanned=unplanned,
            weight=float(imaging.sum()),
            unit_power=float(over_natural(imaging, batch.weights).sum()),
        )
        return uvw, imaging, entry

    def _sketches(self) -> tuple[np.ndarray, np.ndarray]:
        return self._streams.sketches(self._recorder.batches, self._slots.shape[1])

    def _add(
        self,
        batch: Batch,
        uvw: np.ndarray,
        entry: Ledger,
        projected: np.ndarray | None,
        visibilities: np.ndarray | None,
    ) -> None:
        """The only step that changes anything, so it comes after every check."""
        with self._writing():
            if projected is not None:
                number = np.array([self._recorder.batches])
                row = projected[None].astype(np.complex64)
                Modulation(self._streams, self._sensing).add(number, row, self._slots)
            self._recorder.add(batch, uvw, visibilities)
            self._ledger += entry

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """A step that stops half way leaves measurements and coverage at odds, so it ends all."""
        try:
            with files.writing(self._settings.path):
                yield
        except BaseException:
            self._close()
            raise

    def _require_open(self) -> None:
        if self._sealed or not self._close.alive:
            state = "has finished" if self._sealed else "was abandoned after an error"
            raise OutputError(f"The accumulator of {self._settings.path} {state}: make another.")


def _empty_slots(sensing: SensingSettings, antennas: int) -> np.ndarray:
    assert sensing.modulations and sensing.projections
    require_memory(
        sensing.projections * antennas * _BYTES_PER_SKETCH_ENTRY,
        f"Making {sensing.projections:,} projections of each batch",
        "lower `projections`, or raise `modulations`",
    )
    return np.zeros((sensing.modulations, sensing.projections), complex)


def _require_modest(values: np.ndarray, name: str) -> None:
    if values.max() > _LARGEST_VALUE:
        raise DataError(
            f"An unflagged {name} is {values.max():.3g} Jy, which would overflow the "
            "measurements: flag it, and add the batch again."
        )
