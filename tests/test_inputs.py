"""Bad input gets an error that names the cause."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, assert_same_design, channels, make_csi, quick

H = channels(SMALL, 3)
NAN = H.clone()
NAN[2, 1, 0, 4] = torch.nan


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: thp.BCD(thp.System(tx_chains=7)), "8 streams, tx_chains=7"),
        (lambda: thp.System(tx_chains=33), "tx_chains=33"),
        (lambda: quick("unfolded", thp.System(2, 6, 3, 3))(thp.CSI(H)), 'objective="rate"'),
        (lambda: thp.precoder("bcd", SMALL, objective="rate"), "These have it: .*accelerated"),
        (lambda: thp.Accelerated(SMALL, objective="sum"), "Unknown objective"),
        (lambda: thp.Accelerated(SMALL, weights=[1, 2, 3]), "each of the 2 users"),
        (lambda: thp.Accelerated(SMALL)(thp.CSI(H), weights=[0, 0]), "above zero"),
        (lambda: thp.BCD(SMALL)(thp.CSI(H), weights=[1, 2]), "takes no weights"),
        (lambda: thp.System(rx_chains=1), "streams=2, rx_chains=1"),
        (lambda: thp.System(streams=(1, 2)), "2 entries for 4 users"),
        (lambda: thp.System(users=0), "users must be a whole number"),
        (lambda: thp.System(users=10**9), "above the limit"),
        (lambda: thp.System(qam=8), "qam must be one of"),
        (lambda: thp.CSI(H[0, 0]), r"has shape \[3, 6\]"),
        (lambda: thp.CSI(H.real), "must be complex64 or complex128"),
        (lambda: thp.CSI(NAN), r"index \[2, 1, 0, 4\]"),
        (lambda: thp.CSI(H, power=0), "power must be above zero"),
        (lambda: thp.CSI(H, noise_std=-1), "must not be negative"),
        (lambda: thp.CSI(H, error_std=[0.1] * 5), r"has shape \[5\]"),
        (lambda: thp.CSI(H[:2], noise_std=[1, 2]), "2 samples and 2 users"),
        (lambda: thp.CSI.from_snr(H, float("inf")), "snr_db has NaN or infinite"),
        (lambda: thp.BCD(PAPER)(thp.CSI(H)), r"\[2, 3, 6\], but the system's are \[4, 8, 32\]"),
        (lambda: thp.BCD(SMALL, -1), "iterations must be"),
        (lambda: thp.BCD(SMALL, order=[0, 0]), "permutation"),
        (lambda: thp.BCD(SMALL, tolerance=1e-3, backprop_iterations=2), "needs tolerance=0"),
        (lambda: thp.BCD(thp.System(8, 32, 16), order="exhaustive"), "up to 12 streams"),
        (lambda: thp.precoder("unfold", SMALL), "Did you mean 'unfolded'"),
        (lambda: thp.precoder("zf", SMALL, iterations=3), "no option 'iterations'"),
        (lambda: thp.precoder("missing.safetensors", SMALL), "does not exist"),
        (lambda: thp.mse(thp.BCD(SMALL, 1)(thp.CSI(H)), thp.CSI(H[:2])), "for channels of shape"),
        (lambda: thp.QuantizedPhases(thp.precoder("digital", SMALL), 3), "no phase shifters"),
        (lambda: thp.QAM(4)(torch.tensor([4])), "from 0 to 3"),
        (lambda: thp.Demapper()(H[0, 0], torch.ones(2)), "variance must be one number or"),
        (lambda: thp.from_sionna(H), "h_freq must be"),
    ],
)
def test_the_error_names_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_csi_cannot_be_changed_after_its_checks():
    with pytest.raises(AttributeError, match="with_channel"):
        thp.CSI(H).power = torch.ones(1)


def test_arrays_of_any_layout_and_levels_by_sample_or_user():
    csi = thp.CSI(np.asfortranarray(H.numpy().astype(">c16"))[::-1], [1, 2, 3], [0.5, 2.0], np.zeros((3, 1)))
    assert torch.equal(csi.channel, H.flip(0))
    assert csi.power.tolist() == [1, 2, 3]
    assert csi.noise_std.tolist() == [[0.5, 2.0]] * 3


@pytest.mark.parametrize("name", thp.METHODS)
@pytest.mark.filterwarnings("ignore:Groups of .* subcarriers have no effect")
def test_padded_rows_are_ignored(name):
    csi, method = make_csi(UNEQUAL), quick(name, UNEQUAL)
    assert_same_design(method(csi.with_channel(csi.channel + 5 * (csi.channel == 0))), method(csi), 1e-12)


def test_every_public_name_exists_and_solving_loads_nothing_heavy():
    assert all(getattr(thp, name) is not None for name in thp.__all__)
    program = (
        "import sys, thp_torch.cli.main, thp_torch as thp; assert 'torch' not in sys.modules;"
        "thp.precoder('unfolded', thp.System()), thp.TOSCA, thp.ser, thp.SionnaPrecoder;"
        "print([name for name in ('lightning', 'matplotlib', 'sionna') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
