"""A saved result is used again only for the method, and the designs, that it was counted for."""

import pytest
import torch

import thp_torch as thp
from tests.simulation.small_link import FIXED_MISO, each_drop, simulated, simulated_miso, zero_forcing
from thp_torch.simulation import simulation

pytest.importorskip("sionna.phy")


@pytest.fixture
def chains_run(monkeypatch):
    """Two drops are a chunk, and each run of the chain is listed."""
    monkeypatch.setattr("thp_torch.simulation.drops.CHUNK_DROPS", 2)
    runs = []
    run_chain = simulation.run_chain
    monkeypatch.setattr(simulation, "run_chain", lambda *arguments: runs.append(1) or run_chain(*arguments))
    return runs


def wrong_after_the_first_drop(csi):
    beams = zero_forcing(csi)
    return torch.cat([beams[:1], beams[1:].flip(-1)])


def test_a_stopped_run_resumes_but_not_with_another_method(tmp_path, monkeypatch, chains_run):
    unbroken = simulated({"mine": "zf"})
    chains_run.clear()
    run_chain = simulation.run_chain

    def stopping(*arguments):
        if chains_run:
            raise KeyboardInterrupt
        return run_chain(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(simulation, "run_chain", stopping)
        with pytest.raises(KeyboardInterrupt):
            simulated({"mine": "zf"}, out=tmp_path)
    assert simulated({"mine": "zf"}, out=tmp_path).rows() == unbroken.rows()
    assert len(chains_run) == 2
    simulated({"mine": "bd"}, out=tmp_path)
    assert len(chains_run) == 4


def test_functions_that_agree_on_the_first_drop_get_their_own_results(tmp_path):
    methods = {"right": zero_forcing, "wrong": wrong_after_the_first_drop}
    saving = simulated_miso(methods, out=tmp_path)
    assert saving.rows() == simulated_miso(methods).rows()
    assert sum(each_drop(saving, "wrong")) < 0.6 * sum(each_drop(saving, "right"))


def test_a_mended_function_is_tuned_and_counted_anew(tmp_path, chains_run):
    free_margin = {"settings": {name: value for name, value in FIXED_MISO.items() if name != "margin_db"}}
    simulated_miso({"mine": wrong_after_the_first_drop}, out=tmp_path, **free_margin)
    mended = simulated_miso({"mine": zero_forcing}, out=tmp_path, **free_margin)
    assert mended.rows() == simulated_miso({"mine": zero_forcing}, **free_margin).rows()
    chains_run.clear()
    assert simulated_miso({"mine": zero_forcing}, out=tmp_path, **free_margin).rows() == mended.rows()
    assert chains_run == []


def stale_after_the_first_drop(soundings, ahead):
    later = thp.forecast(soundings, ahead)
    return later.with_channel(torch.cat([later.channel[:1], soundings.channel[1:, 0]]))


def timid_after_the_first_drop(design, csi, soundings):
    return 10.0 * (torch.arange(len(csi.channel)) > 0)[:, None]


def deaf_after_the_first_drop(y, control, built_in):
    llrs = built_in(y, control)
    return torch.cat([llrs[:1], -llrs[1:]])


@pytest.mark.parametrize(
    "part",
    [
        {"forecaster": stale_after_the_first_drop},
        {"adapter": timid_after_the_first_drop},
        {"receiver": deaf_after_the_first_drop},
    ],
)
def test_a_changed_part_is_counted_anew(part, tmp_path):
    usual = {
        "forecaster": lambda soundings, ahead: thp.forecast(soundings, ahead),
        "adapter": lambda design, csi, soundings: 0.0,
        "receiver": lambda y, control, built_in: built_in(y, control),
    }
    before = simulated_miso(["zf"], out=tmp_path, **{name: usual[name] for name in part})
    after = simulated_miso(["zf"], out=tmp_path, **part)
    assert each_drop(after) == each_drop(simulated_miso(["zf"], **part))
    assert each_drop(after) != each_drop(before)
