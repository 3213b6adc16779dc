"""The guard against strong feedback, and the old rule for all that was saved before it."""

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, ROOT, assert_same_design, quick
from tests.solvers.test_constrained import wideband
from tests.version_4.write_crowded import OPTIONS, SYSTEM
from thp_torch.blocks.crowding import is_crowded

FOLDER = ROOT / "tests/version_4"


@pytest.fixture(scope="module")
def saved():
    return torch.load(FOLDER / "crowded.pickle.pt", weights_only=False)


def folded_streams(design):
    return (design.folded & design.active)[:, 0].sum(-1)


def test_two_users_are_crowded_as_the_closed_form_says():
    system = thp.System(users=2, tx_antennas=2, tx_chains=2, rx_antennas=1, rx_chains=1, streams=1)
    angle, snr, error = (
        grid.ravel() for grid in np.meshgrid(np.geomspace(1e-3, 1, 9), [30, 2e3, 1e5], [0, 1e-4, 1e-2])
    )
    first = np.stack([np.ones_like(angle), np.zeros_like(angle)], -1)
    second = np.stack([np.cos(angle), np.sin(angle)], -1)
    channel = np.stack([first, second], 1)[:, :, None].astype(complex)
    csi = thp.CSI(channel, power=snr, noise_std=1.0, error_std=error[:, None])
    noise = 1 / snr + error**2
    gain = 1 / noise / 2
    mse = (1 + gain) / ((1 + gain) ** 2 - (gain * np.cos(angle)) ** 2)
    expected = (((1 + gain) * mse - 1) * error / np.sqrt(noise) > 50) & (mse > 0.15)
    assert 0 < expected.sum() < len(expected) / 2
    assert is_crowded(thp.blocks.Problem.of(system, csi))[:, 0].tolist() == expected.tolist()


@pytest.mark.parametrize("name", ["unfolded-link", "accelerated", "separate", "digital"])
def test_users_close_together_get_no_modulo_unless_the_csi_is_exact(name, saved):
    precoder = quick(name, SYSTEM, **OPTIONS)
    csi = saved["csi"]
    assert folded_streams(precoder(csi)).tolist() == [0, 0, 0, 0]
    exact = csi.with_channel(csi.channel, error_std=0)
    assert_same_design(precoder(exact), quick(name, SYSTEM, **OPTIONS, guards_feedback=False)(exact))


def test_other_channels_keep_their_designs_also_beside_a_crowded_one():
    csi = wideband(PAPER, 2, samples=3, snr_db=20, error_std=0.03)
    channel = csi.channel.clone()
    channel[0] = channel[0, :, :1, :1]
    csi = csi.with_channel(channel)
    guarded, unguarded = (quick("unfolded-link", PAPER, guards_feedback=each)(csi) for each in (True, False))
    assert folded_streams(guarded)[0] == 0
    assert folded_streams(guarded)[1:].min() > 0
    assert_same_design(guarded[1:], unguarded[1:], 1e-9)


def test_what_was_saved_before_the_guard_gives_its_designs(saved, tmp_path):
    from_state = thp.Unfolded(SYSTEM, 2, **OPTIONS)
    assert folded_streams(from_state(saved["csi"])).sum() == 0 < folded_streams(saved["design"]).sum()
    from_state.load_state_dict(saved["state"])
    from_file = thp.precoder(FOLDER / "crowded.safetensors", SYSTEM)
    thp.save_checkpoint(from_file, tmp_path / "again.safetensors")
    for network in (saved["network"], from_state, from_file, thp.precoder(tmp_path / "again.safetensors", SYSTEM)):
        assert_same_design(network(saved["csi"]).detach(), saved["design"], 1e-7)


@pytest.mark.parametrize("options", [OPTIONS, {}])
def test_a_new_network_keeps_its_guard_when_saved(options, tmp_path):
    network = thp.Unfolded(SYSTEM, 1, **options)
    thp.save_checkpoint(network, tmp_path / "new.safetensors")
    assert thp.precoder(tmp_path / "new.safetensors", SYSTEM).guards_feedback
    torch.save(network.state_dict(), tmp_path / "state.pt")
    other = thp.Unfolded(SYSTEM, 1, guards_feedback=False)
    other.load_state_dict(torch.load(tmp_path / "state.pt"))
    assert other.guards_feedback
