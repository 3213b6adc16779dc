"""The clustered model against its definition."""

import math

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, generator


@pytest.mark.parametrize("gains", ["cluster", "ray"])
def test_entries_have_unit_power_and_rays_their_spread(gains):
    rays = thp.ClusteredChannel(PAPER, gains=gains).sample_rays(3000, generator())
    assert rays.channel().abs().square().mean().item() == pytest.approx(1, rel=0.03)
    assert math.degrees(rays.departure.var(-1).mean().sqrt()) == pytest.approx(7.5, rel=0.03)
    assert (rays.gain == rays.gain[..., :1]).all() == (gains == "cluster")


def test_a_channel_in_time_and_frequency_is_the_sum_of_its_rays():
    rays = thp.ClusteredChannel(SMALL).sample_rays((), generator(), torch.complex128)
    expected = np.zeros((3, 6), complex)
    for gain, arrival, departure, delay in zip(
        *(x[1].flatten().numpy() for x in (rays.gain, rays.arrival, rays.departure, rays.delay)), strict=True
    ):
        receive, transmit = (
            np.exp(1j * np.pi * np.arange(3) * np.sin(arrival)),
            np.exp(1j * np.pi * np.arange(6) * np.sin(departure)),
        )
        turn = np.exp(2j * np.pi * (40 * 0.003 * np.cos(arrival) - 1.5e6 * delay))
        expected += gain * turn * np.outer(receive, transmit.conj())
    np.testing.assert_allclose(rays.after(0.003, 40).wideband_channel(4, 1e6)[3, 1], expected)
    torch.testing.assert_close(rays.wideband_channel(1, 1e6)[0], rays.channel())


def test_new_gains_keep_the_angles_and_generators_repeat():
    model = thp.ClusteredChannel(SMALL)
    rays = model.sample_rays(2, generator())
    assert torch.equal(rays.redraw_gains().arrival, rays.arrival)
    assert not torch.equal(rays.redraw_gains().gain, rays.gain)
    assert torch.equal(model.sample(2, generator()), rays.channel())


def test_the_csi_error_has_its_standard_deviation():
    csi = thp.CSI(torch.ones(4000, 2, 3, 6, dtype=torch.complex64), error_std=[0.1, 0.4])
    torch.testing.assert_close((csi.sample_channel() - 1).std((0, 2, 3)), torch.tensor([0.1, 0.4]), rtol=0.02, atol=0)
