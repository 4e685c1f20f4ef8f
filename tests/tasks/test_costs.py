import json

import pytest

from mrop_plugin.core.errors import OptionError
from mrop_plugin.simulation.costs import PAPER
from mrop_plugin.tasks.costs import costs


def test_the_defaults_give_the_papers_memory_figures():
    result = costs()
    assert result.scenario == PAPER
    printed = [5e6, 3e4, 2e6, 3e4, 1e5, 1e5, 6e4, 6e4, 6e4, 6e4, 5e6, 3e4, 2e6, 3e4, 1e5, 6e4, 6e4]
    assert [float(f"{c.memory:.0e}") for c in (*result.acquisition, *result.imaging)] == printed


def test_the_four_misprints_are_named():
    result = costs(antennas=27)
    found = [d["model"] for d in json.loads(json.dumps(result.to_dict()))["disagreements"]]
    assert found == ["CROP (antennas)", "IROP (antennas)", "Gaussian", "IROP"]
    assert "2e+19" in str(result)


def test_a_small_case_by_hand():
    result = costs(antennas=4, batches=10, size=4, projections=2, modulations=5, samples=100)
    acquisition = {cost.model: cost.operations for cost in result.acquisition}
    assert acquisition["MROP (antennas)"] == 16_000 + 100
    assert acquisition["MROP (visibilities)"] == 6000 + 240 + 100
    assert (result.imaging[-1].operations, result.imaging[-1].memory) == (128 + 2940 + 340, 10)


@pytest.mark.parametrize("options", [{"antennas": 1}, {"batches": 5, "bda_batches": 6}])
def test_impossible_scenarios_are_refused(options):
    with pytest.raises(OptionError):
        costs(**options)
