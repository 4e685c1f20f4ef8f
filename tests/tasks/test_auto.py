"""`auto` takes the smallest archive at its price in noise, and `plan` foretells it in bytes."""

import pytest

import mrop_plugin
from tests import sets

GRID = {"size": 16, "cell": 40}


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """Many short baselines in few uv cells, where projection can pay."""
    seen = sets.observe(antennas=150, times=8, channels=1, interval=300, noise=3, flagged=0)
    seen.uvw[(seen.antenna1 > 0) | (seen.antenna2 > 12)] *= 0.1
    return sets.write(tmp_path_factory.mktemp("auto") / "x.ms", seen)


@pytest.mark.parametrize(("weighting", "chosen"), [("natural", "averaged"), ("uniform", "mrop")])
def test_auto_takes_the_smaller_within_five_percent(weighting, chosen, crowded, tmp_path):
    def compress(name, **options):
        out = tmp_path / f"{name}.mrop"
        return mrop_plugin.compress(crowded, out=out, weighting=weighting, **GRID, **options)

    auto = compress("auto")
    rivals = compress("a", sensing="averaged"), compress("m", sensing="mrop", max_noise=1.05)
    assert auto.sensing == chosen and auto.noise_factor <= 1.05
    assert auto.measurement_bytes == min(rival.measurement_bytes for rival in rivals)

    plan = mrop_plugin.plan(crowded, weighting=weighting, **GRID)
    assert (plan.recommended.sensing, plan.recommended.measurements) == (chosen, auto.measurements)
    assert plan.recommended.bytes == pytest.approx(auto.bytes, rel=0.05)
    assert plan.recommended.noise_factor == pytest.approx(auto.noise_factor)
    assert plan.rows[-1].sensing == "averaged"


@pytest.mark.parametrize("flux", [0, 1e3])
@pytest.mark.parametrize("memory", ["2GB", "4MB"])
@pytest.mark.parametrize("sensing", ["averaged", "mrop"])
def test_plan_foretells_the_bytes_of_a_bright_sky_and_a_blank_one(flux, memory, sensing, tmp_path):
    seen = sets.observe(antennas=20, times=60, channels=8, sources=[(17, 15, flux)])
    ms, options = sets.write(tmp_path / "x.ms", seen), {"sensing": sensing, "average": 0, **GRID}
    options |= {"memory": memory} | ({"measurements": 50_000} if sensing == "mrop" else {})
    made = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **options)
    (row,) = (
        r for r in mrop_plugin.plan(ms, **options).rows if r.measurements == made.measurements
    )
    assert made.quantise and row.bytes == pytest.approx(made.bytes, rel=0.06)


def test_plan_offers_nothing_larger_than_the_averages(real_set):
    plan = mrop_plugin.plan(real_set("meerkat-j1939"), size=2048, cell=2)
    assert plan.rows[-1] == plan.recommended and plan.recommended.sensing == "averaged"
