"""An option is obeyed or refused, and never ignored."""

import inspect
import pickle
import pkgutil
from dataclasses import replace

import pytest
import torch

import thp_torch as thp
from tests import own
from tests.helpers import PAPER, SMALL, assert_same_design, channels, make_csi, quick
from thp_torch.solvers.method_table import TABLE

WIDE = thp.CSI.from_snr(channels(SMALL, (2, 4)), 10, 0.1, wideband=True)


@pytest.mark.parametrize("name", thp.METHODS)
def test_the_table_says_what_each_method_can_do(name):
    row = TABLE[name]
    assert quick(name, SMALL)(WIDE).wideband
    if row.maker:
        maker = pkgutil.resolve_name(f"thp_torch.solvers.{row.maker}")
        of_the_maker = {*row.takes} - {"analog"}  # that one is for the class around it
        assert of_the_maker <= {*inspect.signature(maker).parameters}


@pytest.mark.parametrize(
    "options", [{"feedback": 2}, {"feedback": "yes"}, {"robust": "false"}, {"subband": 0}, {"precision": "half"}]
)
@pytest.mark.parametrize("name", ["accelerated", "unfolded"])
def test_a_bad_value_is_refused_as_a_keyword_and_as_an_attribute(name, options):
    ((option, value),) = options.items()
    with pytest.raises(ValueError, match=option):
        thp.precoder(name, SMALL, **options)
    with pytest.raises(ValueError, match=option):
        setattr(quick(name, SMALL), option, value)


@pytest.mark.parametrize("kind", [thp.BCD, thp.Accelerated, thp.Unfolded])
def test_feedback_cannot_be_none(kind):
    with pytest.raises(ValueError, match="feedback must be"):
        kind(SMALL, feedback=None)


class InPairs(own.LoadedRZF):
    subband = 2


def test_attributes_and_class_attributes_forward_to_the_options():
    method = quick("accelerated", SMALL)
    method.subband, method.objective, method.user_weights, method.feedback = 2, "rate", [2, 1], False
    expected = quick("linear-accelerated", SMALL, subband=2, objective="rate", weights=[2, 1])(WIDE)
    assert_same_design(pickle.loads(pickle.dumps(method))(WIDE), expected)
    assert (InPairs.subband, InPairs(SMALL).subband, own.LoadedRZF(SMALL).subband) == (2, 2, 1)


def test_subbands_without_subcarriers_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="wideband=True"):
        quick("unfolded", SMALL, subband=4)(thp.CSI(WIDE.channel))


@pytest.mark.parametrize("limit", ["total", "antenna"])
def test_a_subband_may_be_far_wider_than_the_carrier(limit):
    system = replace(SMALL, power_limit=limit)
    wide, widest = (thp.back_off(quick("accelerated", system, subband=size)(WIDE)) for size in (8, 10**9))
    assert_same_design(replace(widest, subband=8), wide, 1e-9)
    assert thp.rate(thp.adapt_receivers(widest, WIDE, 16, spread=True), WIDE).isfinite().all()


@pytest.mark.parametrize("iterations", [6, 40])
def test_choosing_the_folded_streams_keeps_a_given_order(iterations):
    csi, order = make_csi(PAPER, snr_db=0), [7, 0, 6, 1, 5, 2, 4, 3]
    method = thp.Accelerated(PAPER, iterations, feedback="auto", objective="rate")
    assert method(csi, order).order.tolist() == [order] * 4
    method.order = "paper"
    assert torch.equal(method(csi).order, thp.Accelerated(PAPER, 1, order="paper")(csi).order)


@pytest.mark.parametrize(
    "options",
    [{"feedback": False}, {"objective": "rate"}, {"weights": [4, 1]}, {"subband": 2}, {"precision": "single"}],
)
@pytest.mark.filterwarnings("ignore:as saved cannot share")
def test_a_benchmark_gives_its_options_to_a_users_layers(options, tmp_path):
    thp.save_checkpoint(thp.Unfolded(SMALL, [own.Gained(), own.Gained()]), path := tmp_path / "mine.safetensors")
    methods = {"file": path, "class": own.Gained, "as saved": thp.precoder(path, SMALL, network=own.Gained)}
    methods["file, by hand"] = thp.precoder(path, SMALL, network=own.Gained, **options)
    methods["class, by hand"] = thp.precoder(own.Gained, SMALL, **options)
    results = thp.benchmark(methods, WIDE.channel, snr_db=10, network=own.Gained, verbose=False, symbols=8, **options)
    mse = {name: row[10].mse.value for name, row in results.items()}
    assert mse["file"] == mse["file, by hand"] != mse["as saved"]
    assert mse["class"] == mse["class, by hand"]
    assert "does not apply to as saved." in str(results)


def test_a_saved_design_is_judged_at_the_qam_and_the_limit_that_are_asked_for():
    csi = make_csi(SMALL, error_std=0)
    design = quick("linear-accelerated", SMALL)(csi)

    def measured(**system):
        methods = {"saved": design, "module": quick("linear-accelerated", SMALL)}
        return thp.benchmark(methods, csi.channel, snr_db=10, system=system, verbose=False).values()

    (usual, _), finer, limited = measured(), measured(qam=64), measured(power_limit="antenna")
    for row in finer:
        assert row[10].ser.value == pytest.approx(thp.ser(design.with_qam(64), csi, 4096).mean().item(), rel=0.05)
    fullest = thp.real_power(design, per_antenna=True).amax(-1) * 6 / 10
    weaker = thp.CSI.from_snr(csi.channel, 10 - 10 * fullest.log10())
    saved, module = (row[10].mse.value for row in limited)
    assert saved == pytest.approx(thp.mse(design.with_power(weaker.power), weaker).sum(-1).mean().item())
    assert usual[10].mse.value < module < saved


def test_the_tables_say_which_methods_are_linear_and_count_the_streams():
    system = thp.System(users=6)
    results = thp.benchmark(["unfolded-rate", "wmmse"], system=system, snr_db=0, samples=2, verbose=False)
    assert ("wmmse (linear)" in str(results), "unfolded-rate (linear)" in str(results)) == (True, False)
    assert [row["linear"] for row in results.rows()] == [0, 1]
    assert "of the 12 streams" in str(results)


def test_a_linear_network_is_shown_beside_linear_bcd(tmp_path, capsys):
    thp.train({"network": {"layers": 1}, "steps": 1, "scenarios": [{"system": SMALL}], "feedback": False}, tmp_path)
    (batch,) = thp.ChannelData(SMALL).val_dataloader()
    expected = thp.mse(thp.BCD(SMALL, feedback=False)(batch.csi), batch.csi).sum(-1).mean()
    assert f"linear exact BCD {expected:.4g}." in capsys.readouterr().out
