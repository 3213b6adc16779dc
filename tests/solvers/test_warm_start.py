"""Going on from an earlier design."""

import pytest
import torch

import thp_torch as thp
from tests.helpers import (
    PAPER,
    SMALL,
    UNEQUAL,
    assert_feasible,
    assert_same_design,
    generator,
    make_csi,
    on_both_engines,
    on_engine,
    quick,
)

NAMES = ["bcd", "linear", "accelerated", "unfolded", "unfolded-ser", "unfolded-bcd", "digital"]


@pytest.mark.parametrize("engine", ["torch", "compiled"])
def test_bcd_goes_on_where_it_stopped(engine):
    csi = make_csi(UNEQUAL)
    with on_engine(engine):
        assert_same_design(thp.BCD(UNEQUAL, 4)(csi, start=thp.BCD(UNEQUAL, 5)(csi)), thp.BCD(UNEQUAL, 9)(csi), 1e-8)


@pytest.mark.parametrize("drift", [0, 0.02, 1])
@pytest.mark.parametrize("name", NAMES)
def test_the_result_is_never_worse_than_its_start_and_equals_torchs(name, drift):
    old = make_csi(UNEQUAL, 9, 20)
    new = old.with_channel(old.channel + drift * torch.randn_like(old.channel))
    start = thp.precoder({"linear": name, "digital": name}.get(name, "accelerated"), UNEQUAL)(old)
    design = quick(name, UNEQUAL)(new, start=start)
    assert_feasible(design, UNEQUAL, new, hybrid=name != "digital")
    assert (thp.mse(design, new).sum(-1) <= thp.mse(start, new).sum(-1) * (1 + 1e-12)).all()
    torch.testing.assert_close(*on_both_engines(lambda: thp.mse(quick(name, UNEQUAL)(new, start=start), new)))


def test_it_saves_iterations_on_a_drifting_wideband_channel():
    rays = thp.ClusteredChannel(PAPER).sample_rays(4, generator())
    old, new = (thp.CSI.from_snr(r.wideband_channel(2, 1e6), 20, 0.1, wideband=True) for r in (rays, rays.after(2e-4)))
    start, method = thp.Accelerated(PAPER, 100)(old), thp.Accelerated(PAPER, 2)
    assert thp.mse(method(new, start=start), new).mean() < 0.95 * thp.mse(method(new), new).mean()


def test_a_user_that_was_blocked_is_served_again():
    csi = make_csi(SMALL, snr_db=20)
    with pytest.warns(thp.BlockedUserWarning):
        start = quick("unfolded", SMALL)(csi.with_channel(csi.channel * torch.tensor([1, 0])[:, None, None]))
    assert thp.mse(quick("unfolded", SMALL)(csi, start=start), csi).max() < 0.5


@pytest.mark.parametrize(
    ("name", "earlier", "words"),
    [("linear", "bcd", "is linear"), ("bcd", "digital", "tx_chains"), ("zf", "zf", "takes no start")],
)
def test_a_start_that_does_not_fit_is_refused(name, earlier, words):
    csi = make_csi(SMALL)
    with pytest.raises(ValueError, match=words):
        quick(name, SMALL)(csi, start=quick(earlier, SMALL)(csi))
