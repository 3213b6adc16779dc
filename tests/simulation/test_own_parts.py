"""A user's own methods, forecasters, adapters and receivers on the link."""

import copy
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn

import thp_torch as thp
from tests.helpers import SMALL, generator
from tests.simulation.small_link import FIXED, LINK, MISO, each_drop, simulated, simulated_miso, zero_forcing

pytest.importorskip("sionna.phy")


def test_parts_that_edit_their_arguments_change_nothing():
    def editing_method(csi):
        beams = zero_forcing(csi)
        csi.channel.mul_(0.1)
        return beams

    def editing_forecaster(soundings, ahead):
        later = thp.forecast(soundings, ahead)
        soundings.channel.zero_()
        return later

    def editing_adapter(design, csi, soundings):
        for tensor in (design.tx_digital, csi.channel, soundings.channel):
            tensor.mul_(0.1)
        return 0.0

    def editing_receiver(y, control, built_in):
        llrs = built_in(y, control)
        control.rx_analog.zero_()
        return llrs

    editing = thp.Scheme(
        editing_method, forecaster=editing_forecaster, adapter=editing_adapter, receiver=editing_receiver
    )
    results = simulated_miso({"editing": editing, "after": zero_forcing}, settings={"degree": 0, "subband": 12})
    alone = simulated_miso({"after": zero_forcing}, settings={"degree": 0, "subband": 12})
    assert each_drop(results, "after") == each_drop(alone)
    assert each_drop(results, "editing") == each_drop(alone)


class Noisy(nn.Module):
    """In eval mode it returns its input, up to BatchNorm's epsilon."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.BatchNorm1d(1, eps=1e-12), nn.Dropout(0.5))

    def forward(self, values):
        return self.layers(values.reshape(-1, 1)).reshape(values.shape)

    def forecast(self, soundings, ahead):
        later = thp.forecast(soundings, ahead)
        return later.with_channel(torch.view_as_complex(self(torch.view_as_real(later.channel))))


def test_modules_run_in_eval_mode_and_stay_as_they_were():
    noisy = Noisy()
    state = copy.deepcopy(noisy.state_dict())

    def receive(module, y, control, built_in):
        return module(built_in(y, control))

    parts = {
        "forecaster": noisy.forecast,
        "adapter": lambda design, csi, soundings: noisy(torch.full((len(csi.channel), 2), 3.0)) - 3,
        "receiver": partial(receive, noisy),
    }
    results = simulated_miso({"plain": "zf"} | {name: thp.Scheme("zf", **{name: parts[name]}) for name in parts})
    assert [each_drop(results, name) for name in parts] == [each_drop(results, "plain")] * 3
    assert noisy.training
    torch.testing.assert_close(noisy.state_dict(), state)


@pytest.mark.parametrize("asked", [{"power_limit": "antenna"}, {"tx_chains": SMALL.tx_chains + 2}])
def test_a_module_follows_the_system_that_was_asked_for(asked):
    methods = {"named": "zf", "module": thp.precoder("zf", SMALL)}
    results = simulated(methods, system=replace(SMALL, **asked))
    assert each_drop(results, "module") == each_drop(results, "named")
    assert each_drop(results, "module") != each_drop(simulated(["zf"]))


def test_a_subclass_is_tuned_like_its_base():
    class Mine(thp.Accelerated):
        pass

    methods = {kind.__name__: kind(SMALL, 5, rx_subband=12) for kind in (thp.Accelerated, Mine)}
    results = simulated(methods, snr_db=-8, settings={name: FIXED[name] for name in ("pilots", "degree")})
    assert results["Accelerated"][-8].settings["streams"] == 1
    assert results["Mine"][-8] == results["Accelerated"][-8]


@pytest.mark.parametrize("table", [1, 3, 4])
def test_an_adapters_mcs_is_read_in_its_own_table(table):
    def in_that_table(design, csi, soundings):
        return thp.select_mcs(design, csi, table=table, margin_db=FIXED["margin_db"])

    dictated = simulated_miso(["zf"], adapter=in_that_table)
    assert each_drop(dictated) == each_drop(simulated_miso(["zf"], link=LINK | {"mcs_table": table}))


def test_an_adapters_code_rate_is_sent():
    def at_a_fixed_rate(design, csi, soundings):
        found = thp.select_mcs(design, csi)
        return found._replace(qam=torch.full_like(found.qam, 4), code_rate=torch.full_like(found.code_rate, 0.25))

    point = simulated_miso(["zf"], snr_db=30, adapter=at_a_fixed_rate)["zf"][30]
    data_share = 1 - FIXED["pilots"] / (12 * 14)
    assert point.each_user == [[pytest.approx(2 * 0.25 * data_share)] * 2] * 4


@pytest.mark.parametrize(
    ("change", "words"),
    [({"code_rate": 0.99}, "948/1024"), ({"qam": 6}, "must hold sizes"), ({"number": torch.zeros(7)}, "must be")],
)
def test_an_mcs_that_cannot_be_sent_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        simulated_miso(["zf"], adapter=lambda design, csi, _: thp.select_mcs(design, csi)._replace(**change))


@pytest.mark.filterwarnings("ignore:The design sends")
def test_a_design_above_the_budget_is_remarked_on():
    def too_loud(csi):
        return thp.Design.from_matrices(csi, zero_forcing(csi)).with_power(4.0)

    remarks = simulated_miso({"loud": too_loud, "fair": zero_forcing}).remarks
    assert [remark[:30] for remark in remarks if "budget" in remark] == ["loud sends up to 4 times the p"]


@pytest.mark.parametrize("streams", [1, 2])
def test_a_slots_gradient_is_right_for_a_digital_precoder(streams):
    system = replace(SMALL, streams=streams)
    slot = thp.Slot(thp.precoder("linear-digital", system, iterations=2, tolerance=0, rx_subband=12), LINK)
    soundings, channel = thp.Link(**LINK).draw(thp.Scenario(system, model="ray"), 1)
    estimate = soundings.channel[:, -1].cdouble()
    bits = torch.randint(2, (1, 1, system.total_streams, 4 * slot.num_data_symbols))

    def information(estimate):
        known = thp.CSI.from_snr(estimate, 5, 0.1, wideband=True)
        return thp.achievable_rate(slot(known, channel.cdouble(), bits, generator=generator()), bits).sum()

    direction = 1e-6 * torch.randn_like(estimate)
    with torch.no_grad():
        difference = (information(estimate + direction) - information(estimate - direction)) / 2
    information(estimate.requires_grad_()).backward()
    torch.testing.assert_close((estimate.grad.conj() * direction).real.sum(), difference, rtol=2e-3, atol=0)


def test_schemes_do_not_depend_on_each_other_or_on_their_order():
    schemes = {
        "usual": "zf",
        "older": thp.Scheme("zf", link={"age_ms": 6, "soundings": 3}),
        "stale": thp.Scheme("zf", forecaster=lambda soundings, ahead: soundings[:, -1]),
        "adapted": thp.Scheme("zf", adapter="link-adapter", settings={"margin_db": 0}),
    }
    together = simulated_miso(schemes, "umi", snr_db=20)
    backwards = simulated_miso(dict(reversed(schemes.items())), "umi", snr_db=20)
    alone = simulated_miso({"older": schemes["older"]}, "umi", snr_db=20)
    assert all(together[name][20] == backwards[name][20] for name in schemes)
    assert together["older"][20] == alone["older"][20]
    assert len({tuple(each_drop(together, name)) for name in schemes}) == len(schemes)


def test_a_scheme_takes_from_the_call_what_it_leaves_out():
    def inverted(y, control, built_in):
        return -built_in(y, control)

    schemes = {"inherits": thp.Scheme("zf"), "built-in": thp.Scheme("zf", receiver=None)}
    results = simulated_miso(schemes, receiver=inverted)
    assert results["inherits"][10].lost_blocks == 1
    assert each_drop(results, "built-in") == each_drop(simulated_miso([thp.Scheme("zf")]), "zf")


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ([thp.Scheme("zf", link={"speed_kmh": 30})], "cannot change speed_kmh"),
        ([thp.Scheme("zf", link=thp.Link(symbols=7))], "cannot change symbols"),
        ([thp.Scheme("zf", link={"age": 4})], "age_ms"),
        ([thp.Scheme("zf"), "zf"], "Two schemes are named zf"),
        ([thp.Scheme("zf", settings={"pilot": 8})], "pilots"),
    ],
)
def test_a_bad_scheme_is_explained(methods, words):
    with pytest.raises(ValueError, match=words):
        simulated(methods, system=MISO)


def test_a_module_that_counts_its_calls_gives_every_method_the_same():
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.zeros(()))

        def forward(self, design, csi, soundings):
            self.calls += 1
            return self.calls

    adapter = Counting()
    results = simulated_miso({"first": "zf", "second": "zf"}, adapter=adapter)
    assert each_drop(results, "first") == each_drop(results, "second")
    assert adapter.calls == 0


def test_a_named_method_takes_nothing_on_which_the_modules_differ():
    total = thp.precoder("zf", SMALL)
    limited = thp.precoder("zf", replace(SMALL, power_limit="antenna"))
    results = simulated({"limited": limited, "total": total, "named": "zf"}, system=None)
    assert each_drop(results, "named") == each_drop(results, "total") != each_drop(results, "limited")
    assert any(remark.startswith("limited has its own power_limit") for remark in results.remarks)


def test_a_function_may_send_other_streams_than_the_system_has():
    one_each = simulated({"mine": zero_forcing})
    assert each_drop(one_each) == each_drop(
        simulated({"mine": zero_forcing}, system=replace(SMALL, streams=1), settings=FIXED | {"streams": 1})
    )
    assert any("has its own streams" in remark for remark in one_each.remarks)


def test_a_checkpoint_of_own_beams_runs_by_its_path(tmp_path):
    network = thp.precoder("separate", SMALL, analog=thp.Unfolded(SMALL, 1), iterations=2)
    thp.save_checkpoint(network, tmp_path / "beams.safetensors")
    assert sum(each_drop(simulated([tmp_path / "beams.safetensors"]))) > 4


def test_a_whole_link_in_a_scheme_brings_its_default_sounding():
    schemes = {
        "whole": thp.Scheme("zf", link=thp.Link()),
        "named": thp.Scheme("zf", link={"age_ms": 2, "soundings": 8}),
    }
    results = simulated_miso(schemes | {"call": "zf"}, snr_db=20, sweep={"age_ms": [8, 10]})
    assert results["whole"][8] == results["named"][8] != results["call"][8]
    assert "The sweep does not apply to whole, named, whose Scheme sets age_ms itself." in results.remarks
