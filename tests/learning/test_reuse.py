"""Training uses each 3GPP drop in several steps, and still resumes exactly."""

import shutil
from collections import Counter

import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, channels
from tests.learning.test_resuming import assert_same_run, killed_in_step
from tests.version_4 import write_3gpp

pytest.importorskip("sionna.phy")

UMI = thp.Scenario(SMALL, model="umi")
RELEASED = write_3gpp.HERE / "umi-run"


def drops_of(batch):
    return batch.csi.channel.numpy().tobytes()


def test_each_3gpp_drop_is_drawn_once_and_used_four_times_at_new_levels(monkeypatch):
    fresh = thp.ChannelData([UMI], batch_size=2, uses_per_drop=1).batch(0, 16)
    draws = []
    sample = thp.Scenario.sample
    monkeypatch.setattr(thp.Scenario, "sample", lambda *arguments: draws.append(1) or sample(*arguments))
    data = thp.ChannelData([UMI], batch_size=2)
    batches = [data.batch(0, step) for step in range(17)]
    drops = [drops_of(batch) for batch in batches]
    assert drops[:16] == drops[:4] * 4
    assert len(set(drops)) == len(draws) == 5
    assert len({float(batch.csi.power[0]) for batch in batches}) == 17
    assert drops[16] == drops_of(fresh)
    assert drops_of(data.batch(1, 4)) not in drops


def test_in_a_mixture_a_batch_depends_on_its_step_alone():
    scenarios = [thp.Scenario(SMALL, weight=3), thp.Scenario(SMALL, model="ray", subcarriers=2)]

    def data(**options):
        return thp.ChannelData(scenarios, batch_size=2, **options)

    unbroken = data(uses_per_drop=3)
    batches = [unbroken.batch(0, step) for step in range(80)]
    for step in (5, 38, 79):
        resumed = data(uses_per_drop=3).batch(0, step)
        assert drops_of(resumed) == drops_of(batches[step])
        assert torch.equal(resumed.csi.noise_std, batches[step].csi.noise_std)
    rare = [drops_of(batch) for batch in batches if batch.csi.wideband]
    assert list(Counter(rare[:12]).values()) == [3] * 4
    by_default = data()
    assert len({drops_of(by_default.batch(0, step)) for step in range(12)}) == 12


def test_a_run_resumes_between_two_uses_of_its_drops(tmp_path):
    config = {"scenarios": [UMI], "network": {"layers": 1}, "steps": 6, "validate_every": 3, "batch_size": 2}
    thp.train(config, tmp_path / "whole")
    killed_in_step(5, config, tmp_path / "broken")
    with pytest.raises(ValueError, match="differs in uses_per_drop"):
        thp.train(config, tmp_path / "broken", uses_per_drop=2)
    thp.train(config, tmp_path / "broken")
    assert_same_run(tmp_path / "whole", tmp_path / "broken")


def test_a_run_of_release_0_4_keeps_drawing_for_every_step(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "run")
    with pytest.warns(UserWarning, match="began under other sources"):
        killed_in_step(5, folder / "config.yaml", folder)
    thp.train(folder / "config.yaml", folder)
    found = torch.load(folder / "resume.ckpt")["state_dict"]
    expected = torch.load(folder / "unbroken.pt")
    torch.testing.assert_close({key: found[key] for key in expected}, expected, rtol=0, atol=1e-4)


def test_a_seed_gives_the_drops_of_release_0_4():
    torch.testing.assert_close(write_3gpp.drops(), torch.load(RELEASED / "drops.pt"), rtol=0, atol=2e-5)


@pytest.mark.parametrize(("uses", "words"), [(0, "uses_per_drop must be"), (2, "is for drawn channels")])
def test_uses_that_cannot_be_followed_are_refused(uses, words):
    with pytest.raises(ValueError, match=words):
        thp.ChannelData(SMALL, channels(SMALL, 4), uses_per_drop=uses)
