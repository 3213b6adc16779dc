"""The power that is really sent, counted at the antennas."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils.data import default_collate

import thp_torch as thp
from tests.helpers import PAPER, SMALL, assert_same_design, channels, make_csi, quick, readme_python


def counted_power(design):
    """Each antenna's, [..., tx_antennas]."""
    bits = torch.randint(2, (*design.order.shape, 4000 * thp.QAM(design.qam).bits_per_symbol))
    return thp.Transmitter()(design, thp.map_bits(design, bits)).abs().square().mean(-1)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(("limit", "subband"), [("total", 1), ("total", 2), ("antenna", 1), ("antenna", 2)])
def test_backing_off_twice_is_backing_off_once(limit, subband, suffix, tmp_path):
    system = replace(SMALL, qam=4, power_limit=limit)
    csi = thp.CSI.from_snr(channels(system, (2, 3)), 20, wideband=True)
    design = quick("accelerated", system, subband=subband)(csi)
    once = thp.back_off(design)
    once.save(tmp_path / f"design{suffix}")
    by_hand = replace(once, rx_gain=once.rx_gain.numpy())
    for same in (once, thp.Design.load(tmp_path / f"design{suffix}"), by_hand, default_collate([once[0], design[1]])):
        assert_same_design(thp.back_off(same), once, 1e-9)
    assert_same_design(thp.back_off(once.with_qam(64)), thp.back_off(design.with_qam(64)), 1e-9)
    assert_same_design(thp.back_off(once.with_power(7.0)), thp.back_off(design.with_power(7.0)), 1e-9)
    torch.testing.assert_close(thp.select_mcs(once, csi), thp.select_mcs(design, csi))
    torch.testing.assert_close(thp.effective_sinr(once.with_qam(64), csi), thp.effective_sinr(design.with_qam(64), csi))
    powers = counted_power(thp.back_off(once)).mean(1)
    used = powers.sum(-1) if limit == "total" else powers.amax(-1) * system.tx_antennas
    assert used.tolist() == pytest.approx([100, 100], rel=0.04)


@pytest.mark.parametrize("method", ["accelerated", "linear-accelerated"])
def test_null_subcarriers_lend_no_power_to_an_antenna(method, tmp_path, cli):
    np.save(tmp_path / "h.npy", channels(SMALL, (2, 8)) * torch.tensor([0, 0, 0, 1, 1, 1, 0, 1])[:, None, None, None])
    options = ["--axes", "sample,subcarrier,user,rx,tx", "--power-limit", "antenna", "--qam", 4, "--method", method]
    assert cli("design", tmp_path / "h.npy", *options, "--out", tmp_path / "d.npz")[0] == 0
    saved = thp.Design.load(tmp_path / "d.npz")
    # Release 0.3 wrote the next live subcarrier's W on each null.
    for design in (saved, replace(saved, tx_digital=saved.tx_digital[:, [3, 3, 3, 3, 4, 5, 7, 7]])):
        fullest = counted_power(thp.back_off(design)).sum(1).amax(-1)
        assert fullest.tolist() == pytest.approx([4 * 100 / 6] * 2, rel=0.04)


@pytest.mark.parametrize("name", ["accelerated", "linear-accelerated"])
def test_a_stream_that_is_off_sends_no_power(name):
    design = quick(name, SMALL)(make_csi(SMALL))
    design = replace(design, active=torch.tensor([True, False, True, False]).expand(4, -1))
    torch.testing.assert_close(thp.real_power(design, per_antenna=True), counted_power(design), rtol=0.08, atol=0)
    torch.testing.assert_close(thp.real_power(design), counted_power(design).sum(-1), rtol=0.06, atol=0)


def test_the_readmes_link_sends_its_budget():
    names = {}
    exec(readme_python("## Embed"), names)
    assert names["design"].streams == PAPER.user_streams
    assert counted_power(names["design"][:20]).sum(-1).mean() == pytest.approx(10, rel=0.01)
