"""The link's belief propagation takes the steps of Sionna's."""

import pytest
import torch

from tests.helpers import generator
from thp_torch.simulation.decoder import Decoder

ldpc = pytest.importorskip("sionna.phy.fec.ldpc")


@pytest.mark.parametrize(
    ("data_bits", "coded_bits", "bits_per_symbol", "noise_std"),
    [(12, 60, 2, 1.3), (130, 640, 2, 1.45), (300, 480, 4, 0.75), (590, 640, 8, 0.41), (700, 960, 6, 0.63)],
)
def test_the_beliefs_and_the_lost_blocks_are_those_of_sionnas_decoder(
    data_bits, coded_bits, bits_per_symbol, noise_std
):
    encoder = ldpc.LDPC5GEncoder(data_bits, coded_bits, bits_per_symbol)
    sionnas = ldpc.LDPC5GDecoder(encoder, hard_out=False)
    draws = generator()
    data = torch.randint(2, (24, data_bits), generator=draws).float()
    received = 2 * encoder(data) - 1 + noise_std * torch.randn(24, coded_bits, generator=draws)
    llrs = 2 * received / noise_std**2

    decoder = Decoder(encoder)
    early = decoder.iterate(decoder.start(llrs), 3)
    torch.testing.assert_close(
        -early.total[:, :data_bits].clamp(-20, 20), sionnas(llrs, num_iter=3), atol=0.01, rtol=0.01
    )
    is_lost = (decoder.data(decoder.iterate(early, 17)) != data).any(-1)
    assert torch.equal(is_lost, ((sionnas(llrs, num_iter=20) >= 0) != data).any(-1))
    assert 0 < is_lost.sum() < len(data)  # at the threshold, where a difference would show
