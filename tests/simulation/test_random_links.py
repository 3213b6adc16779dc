"""A seeded sweep over `simulate`, with users' functions, modules, parts and histories in it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import thp_torch as thp
from tests.helpers import SMALL
from tests.simulation.small_link import moving

pytest.importorskip("sionna.phy")
SYSTEMS = [SMALL, thp.System(3, 12, 7, (4, 3, 2), (3, 1, 2), (2, 1, 2)), replace(SMALL, power_limit="antenna")]
SOUNDINGS = [{}, {"sounding": "sweep", "uplink_db": 0}, {"sounding": "beams", "sweeps": 2, "sweep_interval_ms": 4}]


class Matched(nn.Module):
    """Each stream is sent towards one of its user's antennas. In train mode, dropout would spoil the beams."""

    def __init__(self, system):
        super().__init__()
        self.streams = system.user_streams
        self.dropout = nn.Dropout(0.5)

    def forward(self, csi):
        rows = torch.cat([csi.channel[..., user, :count, :] for user, count in enumerate(self.streams)], -2)
        rows = rows * self.dropout(torch.ones(rows.shape))
        csi.channel.zero_()  # its own copy
        return rows.mH @ torch.linalg.inv(rows @ rows.mH + 0.1 * torch.eye(rows.shape[-2]))


def last_sounding(soundings, ahead):
    return soundings[:, -1]


def in_table_1(design, csi, soundings):
    return thp.select_mcs(design, csi, table=1, margin_db=6)


def soft_limiter(x, design):
    return x / (1 + x.abs().square() / 10).sqrt()


def cautious(y, control, built_in):
    return built_in(y, control) / 2


@pytest.mark.usefixtures("roughly_fitted_beams")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_a_scheme_gives_the_same_alone_beside_another_and_from_its_saved_results(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    system = pick(*SYSTEMS)
    link = {"subcarriers": 12, "subband": 12, "symbols": pick(7, 14), "soundings": 3, "mcs_table": pick(1, 2, 3, 4)}
    link |= SOUNDINGS[seed % 3]
    histories = moving(system, 3, range(0, 40, 2), doppler_hz=20) * pick(1, 0.5)
    channels = histories if seed % 2 else thp.Scenario(model="ray", near_far_db=pick(0, 6))
    module = Matched(system)
    parts = {
        "forecaster": pick(None, last_sounding),
        "adapter": pick(None, "link-adapter", in_table_1),
        "receiver": pick(None, None, cautious),
    }
    schemes = {
        "mine": thp.Scheme(pick(module, module.forward), **parts),
        "ours": thp.Scheme(pick("rzf", "zf", thp.Accelerated(system, 3, rx_subband=12)), link={"age_ms": 0}),
    }
    settings = {"degree": 0, "pilots": 24, "subband": 12, "chains": 2, "margin_db": 6}
    arguments = {"system": system, "link": link, "snr_db": 20, "drops": 3, "settings": settings, "verbose": False}
    link |= pick({}, {"evm": 0.03, "calibration_db": 0.3}, {"phase_noise_deg": 2, "calibration_deg": 3})
    arguments["transmitter"] = pick(None, None, soft_limiter)
    if seed % 2 and pick(True, True, False):
        link |= {"power_dbm": 20, "noise_dbm": -100}
        histories *= 1e-5
        del arguments["snr_db"]
    before = histories.clone()

    alone = thp.simulate({"ours": schemes["ours"]}, channels, **arguments)
    together = thp.simulate(schemes, channels, out=tmp_path, **arguments)
    resumed = thp.simulate(dict(reversed(schemes.items())), channels, out=tmp_path, **arguments)
    assert together["ours"][20] == alone["ours"][20]
    for name in schemes:
        point = together[name][20]
        assert point == resumed[name][20]
        assert 0.1 < point.delivered.value < 10 * system.total_streams
        assert np.sum(point.each_user, 1).tolist() == pytest.approx(point.each_drop)
    assert module.training
    assert torch.equal(histories, before)
