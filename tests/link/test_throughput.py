"""The effective SINR and NR's throughput, against simulated bits and a real LDPC code."""

import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, channels, make_csi, quick
from thp_torch.link.information import bit_information
from thp_torch.link.mcs import TABLES

pytestmark = pytest.mark.filterwarnings("ignore:The highest MCS")


def test_a_linear_stream_has_its_sinr():
    csi = make_csi(UNEQUAL)
    design = quick("linear-accelerated", UNEQUAL)(csi)
    torch.testing.assert_close(thp.effective_sinr(design, csi), 2 ** thp.rate(design, csi) - 1)


@pytest.mark.parametrize(("qam", "snr_db"), [(4, -6), (16, 0), (64, 6), (256, 12)])
@pytest.mark.parametrize("feedback", [True, False, "auto"])
def test_the_effective_sinr_gives_the_information_of_simulated_bits(qam, snr_db, feedback):
    csi = make_csi(PAPER, 2, snr_db, error_std=0)
    design = thp.back_off(quick("unfolded", PAPER, feedback=feedback)(csi).with_qam(qam))
    bits = torch.randint(2, (2, 8, 24000))
    received = thp.propagate(csi, thp.Transmitter()(design, thp.map_bits(design, bits)))
    llrs = thp.Demapper.for_design(design)(thp.Receiver()(design, received), *thp.equivalent_channel(design, csi))
    foretold = bit_information(qam, thp.effective_sinr(design, csi))
    assert 0.2 < foretold.mean() < 0.9
    torch.testing.assert_close(foretold, thp.achievable_rate(llrs, bits), rtol=0, atol=0.035)


def test_a_folded_stream_that_is_shrunk_far_loses_nothing():
    csi = thp.CSI.from_snr(torch.ones(1, 1, 1, dtype=torch.complex128), -8)
    folded = thp.Design.from_matrices(csi, [[1]], feedback=[[1]], qam=4)
    assert thp.effective_sinr(folded, csi).item() == pytest.approx(10**-0.8, rel=0.02)


def test_the_modulo_costs_most_on_a_weak_stream_of_a_small_qam():
    def loss_db(qam, snr_db):
        """Of a stream whose strong interference is cancelled."""
        matrix = torch.tensor([[1, 0], [30, 1]], dtype=torch.complex128)
        csi = thp.CSI.from_snr(matrix[:, None], snr_db + 3)
        design = thp.Design.from_matrices(csi, torch.eye(2), feedback=matrix, rx_digital=torch.ones(2, 1, 1), qam=qam)
        variance, gain = thp.equivalent_channel(thp.back_off(design), csi)
        return 10 * (gain.square() / variance / thp.effective_sinr(design, csi))[1].log10().item()

    assert loss_db(4, 0) > loss_db(4, 8) > loss_db(4, 25) >= -1e-9
    assert loss_db(4, 0) > 1.5 > 0.3 > loss_db(256, 25)


def test_the_sinr_is_differentiable_and_has_sionnas_layout():
    channel = channels(UNEQUAL, (2, 3)).requires_grad_()
    csi = thp.CSI.from_snr(channel, 10, wideband=True)
    design = quick("unfolded", UNEQUAL)(csi.detach())
    plain, laid_out = (thp.effective_sinr(design, csi, layout=each) for each in ("streams", "sionna"))
    assert laid_out.shape == (2, 1, 3, 3, 2)
    assert torch.equal(laid_out[:, 0, :, 2], plain[..., 3:])
    assert (laid_out[..., 1, 1] == 0).all()
    assert torch.autograd.grad(plain.log().sum(), channel)[0].abs().min(-1).values.max() > 0


def test_throughput_rises_to_the_tables_end_and_then_says_so():
    csi = thp.CSI.from_snr(channels(SMALL, 1).expand(8, -1, -1, -1), torch.linspace(-30, 60, 8))
    design = quick("unfolded", SMALL)(csi)
    with pytest.warns(UserWarning, match="table=4 goes up"):
        found = thp.throughput(design, csi)
    assert (found.diff(dim=0) >= 0).all()
    assert (found <= thp.rate(design, csi).unflatten(-1, (2, 2)).sum(-1)).all()
    assert found[0].tolist() == [0, 0]
    assert found[-1].tolist() == [2 * 8 * 948 / 1024] * 2
    assert thp.throughput(design, csi, table=4)[-1].tolist() == [2 * 10 * 948 / 1024] * 2


def test_a_null_subcarrier_carries_nothing_and_lowers_no_mcs():
    channel = channels(SMALL, (3, 1))
    alone, with_null = (thp.CSI.from_snr(h, 10, wideband=True) for h in (channel, torch.cat([channel, 0 * channel], 1)))
    first, second = (thp.throughput(quick("unfolded", SMALL)(csi), csi) for csi in (alone, with_null))
    torch.testing.assert_close(second, torch.cat([first, 0 * first], 1))


def test_the_benchmark_reports_it():
    channel = channels(SMALL, 5)
    results, csi = (
        thp.benchmark(["zf"], channel, snr_db=[10, 60], system=SMALL, verbose=False),
        thp.CSI.from_snr(channel, 10),
    )
    assert results["zf"][10].throughput.value == pytest.approx(
        thp.throughput(quick("zf", SMALL)(csi), csi).sum(-1).mean().item()
    )
    assert "At 60 dB the highest MCS" in str(results)
    assert [row["engine"] for row in results.rows()] == ["torch", "torch"]


@pytest.mark.parametrize("table", TABLES)
def test_the_tables_are_sionnas(table):
    utils = pytest.importorskip("sionna.phy.nr.utils")
    ours = [(qam, rate) for qam, rates in TABLES[table].items() for rate in rates]
    widths, rates = utils.decode_mcs_index(torch.arange(len(ours)), table, is_pusch=False)
    assert ours == list(zip((2**widths).tolist(), (1024 * rates).tolist(), strict=True))


@pytest.mark.parametrize(("feedback", "number"), [(True, 2), (True, 25), (False, 13)])
def test_an_ldpc_code_gets_through_within_half_a_db_of_the_forecast(feedback, number, monkeypatch):
    pytest.importorskip("sionna.phy")
    from benchmarks import throughput

    monkeypatch.setattr(throughput, "BLOCKS", 96)
    with torch.no_grad():
        assert abs(throughput.coded_link(channels(PAPER, 1, dtype=torch.complex64)[0], feedback, number)) < 0.5


@pytest.mark.parametrize("snrs_db", [(30, -5), (30, -15), (22, -3), (35, 4), (14, -8)])
def test_the_mcs_of_very_unequal_streams_decodes(snrs_db):
    ldpc = pytest.importorskip("sionna.phy.fec.ldpc")
    gains, blocks = 10 ** (torch.tensor(snrs_db) / 20), 40
    csi = thp.CSI(torch.diag(gains).to(torch.complex64)[None], power=2)
    design = thp.Design.from_matrices(csi, torch.eye(2))
    mcs = thp.select_mcs(design, csi)
    qam = thp.QAM(int(mcs.qam))
    encoder = ldpc.LDPC5GEncoder(int(mcs.code_rate * 2400), 2400, qam.bits_per_symbol)
    bits = torch.randint(2, (blocks, encoder.k)).float()
    symbols = qam.map_bits(encoder(bits))
    variance = gains.repeat(symbols.shape[-1] // 2).expand_as(symbols) ** -2  # NR gives each stream every other symbol
    received = symbols + variance.sqrt() * torch.randn_like(symbols)
    llrs = thp.Demapper(qam.order, modulo=False)(received[..., None], variance).flatten(1)
    assert (ldpc.LDPC5GDecoder(encoder)(llrs) != bits).any(-1).sum() <= 0.1 * blocks
    assert mcs.number >= 2  # about half of the bits are sure, which is plenty for QPSK at a rate of 0.3


def test_zero_forcing_switches_off_the_streams_that_it_gives_no_power():
    design = quick("zf", PAPER)(make_csi(PAPER, 8, snr_db=-15))
    assert not design.active.all()
    assert torch.equal(design.active, design.rx_digital.flatten(1, 2).any(-1))


@pytest.mark.parametrize("name", ["accelerated", "linear-accelerated"])
def test_a_nearly_dead_user_gets_no_throughput_in_single_precision(name):
    gains = 10 ** (-torch.arange(60.0, 160, 2) / 20)
    channel = channels(SMALL, len(gains), dtype=torch.complex64)
    channel[:, 0] *= gains[:, None, None]
    csi = thp.CSI.from_snr(channel, 10)
    design = quick(name, SMALL)(csi)
    assert thp.effective_sinr(design, csi)[:, :2].max() < 1e-2
    assert thp.throughput(design, csi)[:, 0].max() == 0


def test_sionna_counts_the_blocks_of_a_stream_that_has_gone_bad_as_lost():
    system_level = pytest.importorskip("sionna.sys")
    csi = thp.CSI(torch.eye(2, dtype=torch.complex64)[None, None], power=2000)
    design = thp.Design.from_matrices(csi, torch.eye(2))
    turned = csi.with_channel(csi.channel * torch.tensor([1, -1]))
    sinr = thp.effective_sinr(design, turned, layout="sionna").expand(1, 12, 48, 1, 2)
    assert sinr[0, 0, 0, 0].tolist() == pytest.approx([1000, 1e-6], rel=1e-3)
    acknowledged = system_level.PHYAbstraction()(torch.tensor([[20]]), sinr=sinr)[1]
    assert acknowledged.item() == 0


def test_each_user_has_its_own_margin():
    csi = make_csi(PAPER, 6, snr_db=5, error_std=0)
    design, margins = quick("linear-accelerated", PAPER)(csi), [0.0, 3, 6, 9]
    alike = torch.stack([thp.select_mcs(design, csi, margin_db=margin).number for margin in margins], -1)
    assert (alike[..., 0] > alike[..., -1]).all()
    for given in (margins, torch.tensor(margins).expand(6, 4)):
        assert torch.equal(thp.select_mcs(design, csi, margin_db=given).number, alike.diagonal(dim1=-2, dim2=-1))
    with pytest.raises(ValueError, match="one for each of the 4 users"):
        thp.select_mcs(design, csi, margin_db=[1, 2, 3])
