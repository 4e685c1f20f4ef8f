import numpy as np
import pytest


@pytest.mark.parametrize("route", ["voltages", "visibilities"])
def test_zeros_and_missing_uvw_are_left_out_as_flags_would_be(route, telescope):
    times, uvw = telescope.track(12)
    dead, results = np.arange(9) == 3, {}
    for name in ("zeros.mrop", "flags.mrop"):
        rng, accumulator = np.random.default_rng(0), telescope.accumulator(name)
        for n, (time, place) in enumerate(zip(times, uvw, strict=True)):
            voltages, flags = telescope.voltages(place, rng), dead | (n in (5, 8))
            if name == "zeros.mrop":
                voltages, place = voltages * ~(dead | (n == 5))[:, None], place * (n != 8)
                flags = None
            if route == "voltages":
                accumulator.add_voltages(time, place, voltages, flags=flags)
            else:
                accumulator.add_visibilities(time, place, voltages @ voltages.conj().T, flags=flags)
        results[name] = accumulator.finish()
    assert telescope.difference("zeros.mrop", "flags.mrop") < 1e-6
    assert (results["zeros.mrop"].zeros, results["zeros.mrop"].zero_uvw) == (11 * 8 + 36, 28)


@pytest.mark.parametrize("signal", [0, 1])
def test_leading_zeros_are_kept_and_warned_of_if_a_signal_follows(signal, telescope):
    accumulator = telescope.accumulator()
    for n, (time, place) in enumerate(zip(*telescope.track(6), strict=True)):
        accumulator.add_visibilities(time, place, np.full((9, 9), float(signal and n > 1)))
    result = accumulator.finish()
    assert result.visibilities == 6 * 36
    assert ("The first 72 " in " ".join(result.warnings)) == bool(signal)
