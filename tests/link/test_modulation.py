"""A modulo on only some streams, and a QAM for each user, through the whole link and against counted errors."""

import dataclasses
import math

import pytest
import torch
from torch.utils.data import default_collate

import thp_torch as thp
from tests.helpers import PAPER, UNEQUAL, assert_same_design, channels, generator, make_csi, quick
from thp_torch.files.designs import read_note
from thp_torch.link.bit_errors import integrated_ber

QAMS = [4, 16, 64, 256]


@pytest.fixture(scope="module")
def link():
    """Some streams folded and some not, in each sample's own way, with four constellations."""
    csi = thp.CSI.from_snr(channels(PAPER, 6), 7, 0.05)
    design = thp.Accelerated(PAPER, 30, feedback="auto", objective="rate")(csi).with_qam(QAMS)
    assert design.folded.any()
    assert (~design.folded & design.active).sum() > len(design.order)
    return design, csi


def estimated(design, csi, symbols):
    return thp.Receiver()(design, thp.propagate(csi, thp.Transmitter()(design, symbols)))


def test_each_stream_is_encoded_with_its_own_period_or_none(link):
    design, _ = link
    symbols = thp.map_bits(design, torch.randint(2, (6, 8, 8 * 50)))
    encoded = thp.THPEncoder()(design, symbols)
    for sample in range(6):
        expected = []
        for k, stream in enumerate(design.order[sample].tolist()):
            x = symbols[sample, stream] * design.active[sample, stream]
            if design.folded[sample, stream]:
                x = x - sum(design.feedback[sample, k, j] * expected[j] for j in range(k))
                x = thp.Modulo(QAMS[stream // 2])(x)
            else:
                assert (design.feedback[sample, k, :k] == 0).all()
            expected.append(x)
        torch.testing.assert_close(encoded[sample], torch.stack(expected))


def test_error_rates_are_those_counted(link):
    design, csi = link
    counted = thp.count_errors(design, csi, 20000, generator=generator())
    assert counted.ser.max() > 0.1
    torch.testing.assert_close(thp.ser(design, csi, 4096), counted.ser, rtol=0.08, atol=0.004)
    torch.testing.assert_close(integrated_ber(design, csi, 4096), counted.ber, rtol=0.08, atol=0.002)
    proxy = thp.SERProxyLoss(PAPER, 4096, reduction="none")(design, csi).exp()
    torch.testing.assert_close(proxy, counted.ser.sum(-1) / design.active.sum(-1), rtol=0.03, atol=0)


def test_real_power_is_that_sent(link):
    design, csi = link
    symbols = thp.map_bits(design, torch.randint(2, (6, 8, 8 * 20000)))
    for each in (design, thp.back_off(design)):
        sent = thp.Transmitter()(each, symbols).abs().square().sum(-2).mean(-1)
        torch.testing.assert_close(thp.real_power(each), sent, rtol=0.03, atol=0)
    torch.testing.assert_close(sent, csi.power, rtol=0.03, atol=0)


@pytest.mark.parametrize("pilots", [None, 256])
def test_llrs_foretell_the_counted_bit_errors(link, pilots):
    design, csi = link[0], link[1].without_error()
    variance, gain = thp.equivalent_channel(design, csi)
    if pilots:
        module = thp.Pilots(PAPER, pilots)
        signal, offset = module.send(design)
        combined = design.rx_analog @ thp.propagate(csi, signal)
        users = [
            module.receive(m, combined[:, m], offset, qam=QAMS[m], folded=design.folded[:, 2 * m : 2 * m + 2])
            for m in range(4)
        ]
        filters = torch.stack([user.rx_digital for user in users], 1)
        rx_gain, variance, gain = (torch.cat([user[k] for user in users], -1) for k in (1, 2, 3))
        design = dataclasses.replace(design, rx_digital=filters, rx_gain=rx_gain)
    bits = torch.randint(2, (6, 8, 8 * 4000))
    llrs = thp.Demapper.for_design(design)(estimated(design, csi, thp.map_bits(design, bits)), variance, gain)
    for user, qam in enumerate(QAMS):
        own, count = slice(2 * user, 2 * user + 2), 4000 * int(math.log2(qam))
        is_on, used = design.active[:, own], llrs[:, own, :count]
        assert (llrs[:, own, count:] == 0).all()
        foretold, counted = torch.sigmoid(-used.abs()).mean(-1), thp.ber(used, bits[:, own, :count])
        assert foretold[is_on].mean().item() == pytest.approx(counted[is_on].mean().item(), rel=0.12, abs=1e-3)


def test_the_uniform_rate_is_what_a_large_qam_carries(link):
    design, csi = link[0].with_qam(1024), link[1].without_error()
    qam, labels = thp.QAM(1024), torch.randint(1024, (6, 8, 300))
    estimates = estimated(design, csi, qam(labels, torch.complex128))
    variance, gain = (part[..., None, None] for part in thp.equivalent_channel(design, csi))
    distance = estimates[..., None] - gain * qam.points(torch.complex128)
    distance = thp.Modulo(1024)(distance).where(design.folded[..., None, None], distance)
    posterior = (-distance.abs().square() / variance).log_softmax(-1).gather(-1, labels[..., None])
    carried, rates = 10 + posterior.mean((-2, -1)) / math.log(2), thp.rate(design, csi, "uniform")
    for kind in (design.folded & design.active, ~design.folded & design.active):
        assert carried[kind].mean().item() == pytest.approx(rates[kind].mean().item(), abs=0.06)


@pytest.mark.parametrize("pilots", [None, 64])
def test_receivers_adapt_to_a_mixed_design(link, pilots):
    design, csi = link
    adapted = thp.adapt_receivers(design, csi, pilots, generator=generator())
    assert (adapted.rx_gain[design.folded] == 1).all()
    torch.testing.assert_close(adapted.rx_gain, design.rx_gain, rtol=0, atol=0.2 if pilots else 1e-6)
    assert thp.ser(adapted, csi).mean() < (1.15 if pilots else 1.02) * thp.ser(design, csi).mean()


@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_a_system_gives_its_designs_each_users_qam():
    system, csi = dataclasses.replace(UNEQUAL, qam=(4, 64, 16)), make_csi(UNEQUAL)
    for name in thp.METHODS:
        design = quick(name, system)(csi)
        assert design.stream_qam[0].tolist() == [4, 4, 64, 16, 16]
        assert design.qam == 64


def test_each_sample_may_have_its_own_qams_and_designs_of_all_kinds_batch(link):
    design, csi = link
    sizes = torch.tensor(QAMS)[torch.randint(4, (6, 4))]
    each = [thp.ser(design[k].with_qam(sizes[k]), csi[k], 4096) for k in range(6)]
    torch.testing.assert_close(thp.ser(design.with_qam(sizes), csi, 4096), torch.stack(each), rtol=0.1, atol=2e-3)
    batch = default_collate([design[0], quick("zf", PAPER)(csi)[1], quick("bcd", PAPER)(csi)[2]])
    assert batch.folded.tolist() == [design.folded[0].tolist(), [False] * 8, [True] * 8]
    assert batch.stream_qam[1].tolist() == [16] * 8


@pytest.mark.parametrize("name", ["design.npz", "design.mat"])
def test_only_a_design_that_needs_it_is_saved_as_version_3(link, tmp_path, name):
    path, plain = tmp_path / name, quick("bcd", PAPER)(link[1])
    for design, version in [(link[0], 3), (link[0][0], 3), (plain.with_qam(QAMS), 3), (plain.with_qam(64), 1)]:
        design.save(path)
        assert read_note(path, "format_version").item() == version
        assert_same_design(thp.Design.load(path), design)


@pytest.mark.parametrize(("qam", "words"), [([2, 4, 6, 8], "bits for each symbol"), ([4, 16], "each of the 4 users")])
def test_a_qam_that_does_not_fit_is_refused(link, qam, words):
    with pytest.raises(ValueError, match=words):
        link[0].with_qam(qam)


def test_a_plain_stream_with_feedback_is_refused(link):
    with pytest.raises(ValueError, match="row of feedback"):
        dataclasses.replace(link[0], plain=torch.ones(8, dtype=torch.bool))
