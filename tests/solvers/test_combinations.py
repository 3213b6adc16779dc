"""Random combinations of the options, each sent over a link that is written in plain NumPy."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import assert_same_design, generator, quick
from tests.solvers.test_hard_channels import random_system

METHODS = ("accelerated", "unfolded", "unfolded-link", "linear-accelerated", "digital", "separate")
USES = 1500


def drawn_case(seed):
    """A precoder with random options, its CSI, and which subcarriers are not null."""
    pick = random.Random(seed).choice
    system, name = random_system(seed), pick(METHODS)
    qam = pick([4, 16, [pick([4, 16, 64]) for _ in range(system.users)]])
    system = replace(system, qam=qam, power_limit=pick(["total", "total", "antenna"]))
    subcarriers, group = pick([1, 5, 11]), pick(["subband", "rx_subband", "rx_subband"])
    options = {"subband": 1, "rx_subband": 1} | ({group: pick([1, 2, 4, 10])} if subcarriers > 1 else {})
    options["objective"] = pick(["mse", "rate", "fair", *(["throughput"] if options["subband"] == 1 else [])])
    options["weights"] = pick([None, None, [pick([0.5, 3]) for _ in range(system.users - 1)] + [pick([0, 1])]])
    if name in METHODS[:3]:
        options |= {"feedback": pick([True, False, "auto"]), "precision": pick(["double", "single"])}
    is_live = np.arange(subcarriers) != pick([-1, 1])
    rays = thp.ClusteredChannel(system, gains="ray").sample_rays(1, generator(seed))
    channel = rays.wideband_channel(subcarriers, 1e6) * torch.from_numpy(is_live)[:, None, None, None]
    csi = thp.CSI.from_snr(channel.to(pick([torch.complex64, torch.complex128])), pick([0, 8, 16]), wideband=True)
    return quick(name, system, **options), options, csi, is_live


def over_a_numpy_link(design, csi, subcarrier, rng):
    """For one subcarrier: each antenna's power, and each stream's symbol error rate."""
    T, W, U, F, P, order, gain, is_on, is_folded, qam = (
        getattr(design, name)[0, subcarrier].numpy()
        for name in (
            *("tx_analog", "tx_digital", "feedback", "rx_analog", "rx_digital"),
            *("order", "rx_gain", "active", "folded", "stream_qam"),
        )
    )
    channel, noise_std = csi.channel[0, subcarrier].numpy(), csi.noise_std[0, subcarrier].numpy()
    side = np.sqrt(qam)[:, None]
    step = np.sqrt(6 / (side**2 - 1))

    def fold(z, stream):
        period = (side * step)[stream]
        return z - is_folded[stream] * period * (np.round(z.real / period) + 1j * np.round(z.imag / period))

    labels = rng.integers(0, side, (2, len(qam), USES))
    x = ((labels[0] + 1j * labels[1] - (1 + 1j) * (side - 1) / 2) * step * is_on[:, None])[order]
    for k, stream in enumerate(order):
        x[k] = fold(x[k] - U[k, :k] @ x[:k], stream)
    sent = T @ W @ x
    y = channel @ sent
    y += noise_std[:, None, None] * (rng.normal(size=(*y.shape, 2)) @ [1, 1j]) / np.sqrt(2)
    z = np.concatenate([(P[m] @ F[m] @ y[m])[:count] for m, count in enumerate(design.streams)])
    z = np.array([fold(row / gain[stream], stream) for stream, row in enumerate(z)])
    detected = np.clip(np.round(np.array([z.real, z.imag]) / step + (side - 1) / 2), 0, side - 1)
    return np.mean(np.abs(sent) ** 2, -1), (detected != labels).any(0).mean(-1)


@pytest.mark.parametrize("seed", range(48))
def test_the_options_are_obeyed_and_the_link_does_what_the_measures_say(seed, tmp_path):
    precoder, options, csi, is_live = drawn_case(seed)
    system, design = precoder.system, thp.back_off(precoder(csi))
    for size, names in ((options["subband"], ("tx_digital", "feedback")), (options["rx_subband"], ("rx_digital",))):
        for start in range(0, csi.subcarriers, size):
            places = start + np.flatnonzero(is_live[start : start + size])
            for field in (getattr(design, name)[0, places] for name in (*names, "order", "folded")):
                torch.testing.assert_close(field, field[:1].expand_as(field))
    assert design.stream_qam[0, 0].tolist() == np.repeat(system.user_qam, system.user_streams).tolist()
    if options.get("feedback") != "auto":
        assert (design.folded == options.get("feedback", design.modulo)).all()
    if options["weights"] and options["weights"][-1] == 0:
        assert not design.active[..., -system.user_streams[-1] :].any()

    design.save(tmp_path / "design.npz")
    assert_same_design(thp.back_off(thp.Design.load(tmp_path / "design.npz")), design, 1e-5)

    rng, live = np.random.default_rng(seed), np.flatnonzero(is_live)
    links = [over_a_numpy_link(design, csi, subcarrier, rng) for subcarrier in live]
    powers, counted = map(np.array, zip(*links, strict=True))
    budget = csi.power[0, 0].item()
    if system.power_limit == "antenna":
        assert 0.8 < powers.sum(0).max() * system.tx_antennas / (len(live) * budget) < 1.05 * len(is_live) / len(live)
    else:
        assert powers.sum(-1).mean() == pytest.approx(budget, rel=0.05)
    is_on = design.active[0, live].numpy()
    predicted = thp.ser(design, csi)[0, live].numpy()
    assert counted[is_on].mean() == pytest.approx(predicted[is_on].mean(), rel=0.15, abs=0.01)
