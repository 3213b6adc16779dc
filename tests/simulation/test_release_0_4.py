"""The link gives the results of release 0.4, and opens what that release saved."""

import json

import pytest
import torch

import thp_torch as thp
from tests.version_4.write_simulation import CASES, HERE, LINK, SETTINGS, SYSTEM, numbers, simulated

pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("case", CASES)
def test_seeded_results_are_those_of_the_release(case):
    pinned = json.loads((HERE / "simulation.json").read_text())[case]
    found = numbers(simulated(case))
    if "sionna-rzf" in pinned:  # the release tuned too wide a margin for it, and gives its results at that margin
        assert sum(found["sionna-rzf"]["each_drop"]) > 1.05 * sum(pinned["sionna-rzf"]["each_drop"])
        settings = SETTINGS | {"loading": 1, "margin_db": pinned["sionna-rzf"]["margin_db"]}
        arguments = {"snr_db": 20, "drops": 3, "system": SYSTEM, "link": LINK, "seed": 1, "verbose": False}
        found |= numbers(thp.simulate(["sionna-rzf"], "ray", impairments=True, settings=settings, **arguments))
    assert list(found) == list(pinned)
    for method, row in pinned.items():
        for name, value in row.items():
            assert found[method][name] == pytest.approx(value, rel=1e-4), (method, name)


def test_its_pickles_and_its_adapter_open():
    saved = torch.load(HERE / "simulation.pickle.pt", weights_only=False)
    results = saved["results"]
    for row, earlier in zip(results.rows(), saved["rows"], strict=True):
        assert list(row)[: len(earlier)] == list(earlier)
        assert {key: row[key] for key in earlier} == pytest.approx(earlier)
    assert "each row adds an impairment" in str(results)
    assert "accelerated" in results.latex()
    assert saved["link"] == thp.Link(subcarriers=2, soundings=2)
    soundings, channel = saved["link"].draw(thp.Scenario(thp.System(1, 2, 1, 1, 1, 1), model="ray"), 1)
    torch.testing.assert_close(soundings.channel, saved["drops"].soundings.channel)
    torch.testing.assert_close(channel, saved["drops"].channel)
    loaded = thp.LinkAdapter.load(HERE / "link-adapter.safetensors")
    torch.testing.assert_close(loaded.state_dict(), saved["adapter"].state_dict())

    slot = saved["slot"]
    soundings, channel = thp.Link(subcarriers=12).draw(thp.Scenario(thp.System(2, 8, 4, 4), model="ray"), 1)
    bits = torch.randint(2, (1, 1, 4, 4 * slot.num_data_symbols))
    llrs = slot(thp.CSI.from_snr(channel[:, 0], 30, wideband=True), channel, bits)
    assert thp.ber(llrs, bits).mean() < 0.1
