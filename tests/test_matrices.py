"""Designs from plain matrices."""

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, assert_feasible, assert_same_design, channels, make_csi, quick

CSI = make_csi(SMALL, 3)
BEAMS = np.random.default_rng(0).normal(size=(3, 6, 4, 2)) @ [1, 1j]


def test_the_receiver_is_the_textbook_mmse_one():
    design = thp.Design.from_matrices(CSI, 7 * BEAMS)
    assert_feasible(design, SMALL, CSI, hybrid=False)
    beams = BEAMS[0] * np.sqrt(10) / np.linalg.norm(BEAMS[0])
    for stream in range(4):
        arriving = CSI.channel[0, stream // 2].numpy() @ beams
        others = np.delete(arriving, stream, 1)
        covariance = others @ others.conj().T + (1 + 0.01 * 10) * np.eye(3)
        sinr = (arriving[:, stream].conj() @ np.linalg.solve(covariance, arriving[:, stream])).real
        assert thp.mse(design, CSI)[0, stream] == pytest.approx(1 / (1 + sinr))
        assert design.rx_gain[0, stream] == pytest.approx(sinr / (1 + sinr))


@pytest.mark.parametrize("product", [False, True])
@pytest.mark.parametrize("name", ["unfolded", "linear-separate"])
def test_a_design_comes_back_from_its_matrices_at_another_scale(name, product):
    csi = make_csi(UNEQUAL)
    design = quick(name, UNEQUAL)(csi)
    beams = 3 * (design.tx_analog @ design.tx_digital if product else design.tx_digital)
    parts = {key: getattr(design, key).numpy() for key in ("tx_analog", "rx_analog")}
    parts |= {
        "order": design.order.double(),
        "streams": (2, 1, 2),
        "feedback": design.feedback if design.modulo else None,
    }
    assert_same_design(thp.Design.from_matrices(csi, beams, rx_digital=design.rx_digital / 3, **parts), design, 1e-8)
    derived = thp.Design.from_matrices(csi, beams, **parts)
    assert (thp.mse(derived, csi) <= thp.mse(design, csi) + 1e-9).all()


def test_given_receivers_are_turned_to_a_real_gain_and_symbols_arrive():
    h = channels(thp.System(3, 8, 3, 1, 1, 1), ())
    csi = thp.CSI.from_snr(h, 60)
    design = thp.Design.from_matrices(csi, np.linalg.pinv(h[:, 0]), rx_digital=np.full((3, 1, 1), 2j))
    assert thp.count_errors(design, csi).symbol_errors.sum() == 0


def test_zero_beams_give_silence_and_no_nan():
    zero = CSI.with_channel(0 * CSI.channel)
    torch.testing.assert_close(thp.mse(thp.Design.from_matrices(zero, 0 * BEAMS), zero), torch.ones(3, 4).double())


@pytest.mark.parametrize(
    ("beams", "options", "words"),
    [
        (BEAMS.transpose(1, 2, 0), {}, r"\[3, 6 tx_antennas, streams\].*moveaxis"),
        (BEAMS[..., :3], {}, "Give `streams`"),
        (BEAMS * np.nan, {}, "NaN"),
        (BEAMS, {"order": [1, 2, 3, 4]}, "from 1"),
        (BEAMS, {"feedback": np.tril(np.ones((4, 4)), -1)}, "add the identity"),
        (BEAMS, {"tx_analog": np.ones((6, 4))}, "cannot form"),
    ],
)
def test_mistakes_are_named(beams, options, words):
    with pytest.raises(ValueError, match=words):
        thp.Design.from_matrices(CSI, beams, **options)
