"""Receivers that adapt to the true channel, and that learn it from pilots."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, channels, generator, quick

SIDES = pytest.mark.parametrize("name", ["accelerated", "linear-accelerated"])


def aged(system, name, snr_db=15, batch=3, subcarriers=None, error_std=0.0, **options):
    """A design, and the channel half a millisecond later."""
    rays = thp.ClusteredChannel(system, gains="ray", sector_deg=60).sample_rays(batch, generator(), torch.complex128)
    old, truth = (
        thp.CSI.from_snr(
            each.wideband_channel(subcarriers, 1e6) if subcarriers else each.channel(),
            snr_db,
            error_std,
            wideband=bool(subcarriers),
        )
        for each in (rays, rays.after(5e-4, 78, heading=1.0))
    )
    return quick(name, system, **options)(old), truth


def learned_link(system, design, truth, uses=32):
    """Both halves by hand: the design with each user's learned receiver, and the variance and gain for its LLRs."""
    pilots = thp.Pilots(system, uses)
    signal, offset = pilots.send(design)
    combined = design.rx_analog @ thp.propagate(truth, signal, generator(1))
    each = [pilots.receive(user, combined[..., user, :, :], offset) for user in range(system.users)]
    rx_gain, variance, gain = (torch.cat([part[k] for part in each], -1) for k in (1, 2, 3))
    return (
        replace(design, rx_digital=torch.stack([part.rx_digital for part in each], -3), rx_gain=rx_gain),
        variance,
        gain,
    )


@SIDES
@pytest.mark.parametrize("subcarriers", [None, 2])
def test_adapted_receivers_are_the_literal_formula(name, subcarriers):
    design, truth = aged(UNEQUAL, name, subcarriers=subcarriers, error_std=0.05)
    adapted = thp.adapt_receivers(design, truth)
    for at in np.ndindex(design.batch_shape):
        T, W, U, order = (getattr(design, n)[at].numpy() for n in ("tx_analog", "tx_digital", "feedback", "order"))
        first = 0
        for m, (streams, chains) in enumerate(zip(UNEQUAL.streams, UNEQUAL.rx_chains, strict=True)):
            F, places = design.rx_analog[at][m, :chains].numpy(), np.argsort(order)[first : first + streams]
            S = F @ truth.channel[at][m].numpy() @ T @ W
            noise = 1 + 0.05**2 * np.linalg.norm(T @ W) ** 2
            P = U[places] @ S.conj().T @ np.linalg.inv(S @ S.conj().T + noise * F @ F.conj().T)
            np.testing.assert_allclose(adapted.rx_digital[at][m, :streams, :chains], P, atol=1e-9)
            bias = np.ones(streams) if design.modulo else np.diag((P @ S)[:, places]).real
            np.testing.assert_allclose(adapted.rx_gain[at][first : first + streams], bias, atol=1e-9)
            first += streams
    for field in ("tx_analog", "tx_digital", "feedback", "rx_analog", "order"):
        assert torch.equal(getattr(adapted, field), getattr(design, field))
    assert (thp.mse(adapted, truth) < thp.mse(design, truth)).all()


@SIDES
def test_more_pilots_come_closer_to_the_adapted_receiver(name):
    design, truth = aged(UNEQUAL, name, batch=24, subcarriers=2, error_std=0.05)
    best = thp.mse(thp.adapt_receivers(design, truth), truth)
    excess = [
        (thp.mse(thp.adapt_receivers(design, truth, uses, generator=generator()), truth) / best - 1)
        for uses in (16, 64, 512)
    ]
    assert min(each.min() for each in excess) > 0
    assert excess[0].mean() > 2 * excess[1].mean() > 6 * excess[2].mean()
    assert excess[2].mean() < 0.02


@SIDES
@pytest.mark.parametrize("pilots", [None, 16])
def test_streams_that_are_off_stay_off_and_blocked_users_stay_finite(name, pilots):
    design, truth = aged(UNEQUAL, name, weights=[1, 0, 1])
    truth = truth.with_channel(truth.channel * torch.tensor([1, 1, 0])[:, None, None])
    adapted = thp.adapt_receivers(design.to(torch.complex64), truth.to(torch.complex64), pilots)
    assert (adapted.rx_digital[:, 1] == 0).all()
    rates = thp.rate(adapted.to(torch.complex128), truth)
    assert (rates[:, :2] > 1).all()
    assert (rates[:, 2:] < 1e-6).all()


def test_one_design_adapts_to_many_channels():
    design, truth = aged(SMALL, "accelerated")
    many = thp.adapt_receivers(design[0], truth)
    torch.testing.assert_close(many[2].rx_digital, thp.adapt_receivers(design[0], truth[2]).rx_digital)
    assert thp.adapt_receivers(design[0], truth, 16).batch_shape == (3,)


@SIDES
@pytest.mark.parametrize("uses", [8, 11, 40])
def test_no_sample_sends_its_pilots_above_the_datas_power(name, uses):
    design, _ = aged(SMALL, name, batch=300)
    pilots = thp.Pilots(SMALL, uses, learnable=True)
    pilots.values.data = 3 * torch.randn_like(pilots.values)  # whatever a user's training makes of it
    share = pilots.send(design).signal.abs().square().sum(-2).mean(-1) / thp.real_power(design)
    assert share.max() <= 1 + 1e-9
    assert share.mean() > 0.8


def test_a_user_is_given_only_what_it_has():
    assert list(inspect.signature(thp.Pilots.receive).parameters) == [
        "self",
        "user",
        "combined",
        "offset",
        "qam",
        "folded",
    ]
    design, truth = aged(SMALL, "accelerated")
    pilots = thp.Pilots(SMALL, 16)
    signal, offset = pilots.send(design)
    combined = (design.rx_analog @ thp.propagate(truth, signal))[:, 1]
    assert offset.shape == design.batch_shape
    # A module that has sent nothing learns the same, so nothing passes from one half to the other.
    torch.testing.assert_close(thp.Pilots(SMALL, 16).receive(1, combined, offset), pilots.receive(1, combined, offset))


@SIDES
@pytest.mark.parametrize("snr_db", [-3, 3])
def test_the_predicted_ser_and_the_llrs_hold_on_a_link_that_uses_the_pilots(name, snr_db):
    design, truth = aged(PAPER, name, snr_db, batch=64)
    link, variance, gain = learned_link(PAPER, thp.back_off(design), truth)
    qam = thp.QAM(16)
    labels = qam.random_labels((64, 8, 500), generator())
    estimates = thp.Receiver()(link, thp.propagate(truth, thp.Transmitter()(link, qam(labels)), generator(2)))
    counted = (thp.Slicer(16)(estimates) != labels).double().mean().item()
    assert thp.ser(link, truth, 1024).mean() == pytest.approx(counted, rel=0.04)
    llrs, bits = thp.Demapper.for_design(link)(estimates, variance, gain), qam.to_bits(labels)
    bins = (10 * llrs.sigmoid()).long().clamp(max=9)
    for k in range(10):
        assert llrs.sigmoid()[bins == k].mean() == pytest.approx(bits[bins == k].double().mean().item(), abs=0.04)
    assert (-llrs.abs()).sigmoid().mean() == pytest.approx(thp.ber(llrs, bits).mean().item(), rel=0.1)


@SIDES
@pytest.mark.parametrize("uses", [None, 12])
def test_gradients_agree_with_finite_differences(name, uses):
    design, truth = aged(SMALL, name, batch=1)
    pilots = uses and thp.Pilots(SMALL, uses, learnable=True).double()

    def loss(channel, tx_digital, values):
        if pilots:
            del pilots.values
            pilots.values = values
        changed, now = replace(design, tx_digital=tx_digital), truth.with_channel(channel)
        return thp.mse(thp.adapt_receivers(changed, now, pilots, generator=generator()), now).sum()

    inputs = (truth.channel, design.tx_digital, pilots.values.data if pilots else torch.zeros(1).double())
    assert torch.autograd.gradcheck(loss, [x.clone().requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda design, truth: thp.Pilots(SMALL, 3), "too few for 4 streams.* at least 4, or for THP 8"),
        (lambda design, truth: thp.adapt_receivers(design, truth, 7), "too few for THP.* at least 8"),
        (lambda design, truth: thp.adapt_receivers(design, truth, True), "whole number"),
        (lambda design, truth: thp.Pilots(PAPER).send(design), "from the design's System"),
        (lambda design, truth: thp.Pilots(SMALL, 8).receive(0, torch.ones(3, 8) * 1j), "behind its analog combiner"),
        (lambda design, truth: thp.Pilots(SMALL, 8).receive(0, torch.ones(2, 8) * 1j, 0.0), "offset must be"),
        (lambda design, truth: thp.Pilots(SMALL, 8).receive(2, torch.ones(2, 8) * 1j), "user is 2"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(*aged(SMALL, "accelerated"))


def test_pilots_find_the_shifts_under_strong_feedback():
    """Users at nearly one place, so that v is many periods wide and the first stage is sent far weaker."""
    channel = channels(PAPER, (48,))
    truth = thp.CSI.from_snr(channel[:, :1] + 0.05 * channel, 25)
    design = thp.Accelerated(PAPER, 30, objective="rate")(truth)
    assert thp.Pilots(PAPER).send(design).offset.median() < 0.3
    learned, best = (thp.adapt_receivers(design, truth, pilots=uses) for uses in (32, None))
    assert thp.rate(learned, truth).mean() > 0.79 * thp.rate(best, truth).mean()


@pytest.mark.parametrize("pilots", [64, 1024])
def test_a_weak_user_learns_its_filter(pilots):
    system = thp.System(3, 12, 6, 3, 2, 2)
    rays = thp.ClusteredChannel(system, gains="ray").sample_rays(6, torch.Generator().manual_seed(0))
    channel = rays.wideband_channel(4, 2e6) * torch.tensor([1, 0.03, 3])[:, None, None]
    csi = thp.CSI.from_snr(channel, 35, wideband=True)
    design = thp.Accelerated(system, 60, subband=4)(csi)
    adapted, learned = (
        thp.rate(thp.adapt_receivers(design, csi, count), csi).mean((0, 1)).view(3, 2).sum(-1)
        for count in (None, pilots)
    )
    assert (learned > 0.9 * adapted).all()


def test_a_short_second_stage_is_not_trusted_alone():
    csi = thp.CSI.from_snr(thp.ClusteredChannel(PAPER).sample(128, generator()), 10)
    design = thp.back_off(quick("accelerated", PAPER, objective="rate")(csi))
    learned = thp.adapt_receivers(design, csi, 12, generator=generator())
    assert thp.rate(learned, csi).sum() > 0.92 * thp.rate(design, csi).sum()
