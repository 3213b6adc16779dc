"""A link that is small enough for many tests."""

import torch

import thp_torch as thp
from tests.helpers import SMALL, generator

LINK = {"subcarriers": 12, "subband": 12, "soundings": 4}
FIXED = {"streams": 2, "pilots": 16, "degree": 0, "chains": 2, "subband": 12, "margin_db": 2}
SINGLE = thp.System(1, 1, 1, 1, 1, 1)
MISO = thp.System(2, 4, 2, 1, 1, 1)
FIXED_MISO = FIXED | {"streams": 1, "chains": 1}


def simulated(methods, channels="ray", **arguments):
    usual = {"snr_db": 10, "drops": 4, "system": SMALL, "link": LINK, "settings": FIXED, "verbose": False}
    return thp.simulate(methods, channels, **usual | arguments)


def simulated_miso(methods, channels="ray", **arguments):
    return simulated(methods, channels, **{"system": MISO, "settings": FIXED_MISO} | arguments)


def each_drop(results, name=None):
    (point,) = results[name or next(iter(results))].values()
    return point.each_drop


def zero_forcing(csi):
    return torch.linalg.pinv(csi.channel[..., 0, :])


def standing_still(system, count, subcarriers=12):
    rays = thp.ClusteredChannel(system, gains="ray").sample_rays(count, generator())
    return rays.wideband_channel(subcarriers, 120e3)[:, None].expand(-1, 5, -1, -1, -1, -1)


def moving(system, count, times_ms, doppler_hz=78.0, spacing_hz=120e3):
    """[count, times, 12 subcarriers, users, rx, tx]. The same arguments give the same paths at any times."""
    scenario = thp.Scenario(system, model="ray", subcarriers=12, spacing_hz=spacing_hz)
    return scenario.history(count, generator(), list(times_ms), doppler_hz)
