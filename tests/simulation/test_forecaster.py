"""Training a forecaster, and putting one on the link."""

import re
import warnings
from unittest import mock

import pytest
import torch
from torch import nn

import thp_torch as thp
from tests.helpers import ROOT, SMALL, generator
from tests.simulation.small_link import FIXED_MISO, LINK, MISO, SINGLE, each_drop, moving, simulated_miso
from thp_torch.channels.forecasting.learned.forecaster import FORMAT, VERSION
from thp_torch.files.configs import load_config
from thp_torch.files.tensors import load_tensors
from thp_torch.learning.forecast_data import ForecastBatch
from thp_torch.learning.forecast_losses import forecast_loss
from thp_torch.learning.forecast_training import ForecastTraining
from thp_torch.simulation import simulation, station
from thp_torch.simulation.forecaster_config import ForecasterConfig, MixturePart, read_forecaster_config
from thp_torch.simulation.forecaster_drops import exact_drops, source_of

pytest.importorskip("sionna.phy")
pytestmark = pytest.mark.filterwarnings("ignore:The trained forecaster validates worse")  # these runs are short
QUICK = {"channels": "ray", "system": MISO, "link": LINK, "drops": 4, "steps": 4, "validate_every": 2}
BEAMS = LINK | {"sounding": "beams", "sweeps": 1}


class Extrapolation(nn.Module):
    """A user's own forecaster: a weighted sum of the last two soundings."""

    sign = 1

    def __init__(self):
        super().__init__()
        self.taps = nn.Parameter(torch.tensor([0.0, 0.2]))

    def forward(self, soundings, ahead):
        channel = self.taps[0] * soundings.channel[:, -2] + self.sign * self.taps[1] * soundings.channel[:, -1]
        return soundings[:, -1].with_channel(channel)


def weights_in(path):
    return load_tensors(path, FORMAT, VERSION)[0]


def test_your_own_forecaster_learns_on_your_own_histories(tmp_path):
    tracks = moving(MISO, 9, range(0, 10, 2), doppler_hz=5.0)
    mine = Extrapolation()
    arguments = QUICK | {"channels": tracks, "network": mine, "steps": 20, "validate_every": 20, "learning_rate": 0.1}
    path = thp.train_forecaster(arguments, tmp_path)
    assert mine.taps.sum().item() == pytest.approx(1, abs=0.15)  # the channel hardly moves
    assert torch.equal(weights_in(path)["taps"], mine.taps)
    assert list((tmp_path / "tensorboard").glob("events*"))
    with pytest.raises(ValueError, match="a change in your histories"):
        thp.train_forecaster(arguments, tmp_path, channels=tracks.flip(0))
    with mock.patch.object(Extrapolation, "sign", -1), pytest.raises(ValueError, match="your code"):
        thp.train_forecaster(arguments, tmp_path)
    with pytest.raises(ValueError, match="holds the training of a forecaster"):
        thp.train("demo", tmp_path)


def test_a_stopped_run_ends_with_the_weights_of_an_unbroken_one(tmp_path, capsys):
    unbroken = weights_in(thp.train_forecaster(QUICK, tmp_path / "unbroken"))
    failing = mock.patch("thp_torch.learning.resuming.dump_config", side_effect=RuntimeError("stopped"))
    with failing, pytest.raises(RuntimeError, match="stopped"):
        thp.train_forecaster(QUICK, tmp_path / "stopped")
    resumed = weights_in(thp.train_forecaster(QUICK, tmp_path / "stopped"))
    assert "Resuming from step 2" in capsys.readouterr().out
    assert unbroken["stages.0.last.weight"].any()
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)
    with pytest.raises(ValueError, match="it differs in snr_db"):
        thp.train_forecaster(QUICK, tmp_path / "stopped", snr_db=5)


def test_the_throughput_loss_trains_through_the_precoder_behind_beams(tmp_path, capsys):
    mine = Extrapolation()
    with torch.no_grad():
        mine.taps.copy_(torch.tensor([1.0, 0.1]))  # the older sounding, which is the worse
    arguments = {"link": BEAMS, "snr_db": 30, "loss": "throughput", "learning_rate": 0.3, "steps": 6}
    thp.train_forecaster(QUICK | arguments, tmp_path, network=mine, validate_every=6)
    assert mine.taps[1] > 0.5 * mine.taps[0].abs()
    start, best = re.search(r"initial ([\d.]+), best ([\d.]+)", capsys.readouterr().out).groups()
    assert float(best) > 1.1 * float(start)


@pytest.mark.parametrize("link", [LINK, LINK | {"sounding": "sweep", "uplink_db": 0}, BEAMS])
def test_a_batch_has_the_channel_and_the_noise_of_the_links_soundings(link):
    part = MixturePart(
        system={"users": 2, "tx_antennas": 6, "rx_antennas": 3}, link=link, snr_db=(15, 15), drops=2, batch_size=1
    )
    source = source_of(part, "ray", seed=3)
    drops = exact_drops(source, part, None, lambda _: None)
    batch = drops.batch(drops.training, generator())
    seed = source.chunk(range(2), for_tuning=True).seed
    sounded = thp.Link(**link).draw(source.channels, 2, seed, snr_db=15).soundings[:1]
    torch.testing.assert_close(batch.soundings.error_std, sounded.error_std)
    torch.testing.assert_close(batch.truth.noise_std, sounded[:, -1].noise_std)
    for soundings in (batch.soundings, sounded):
        noise = (soundings.channel - drops.training[:, :-1]) / sounded.error_std[..., None, None]
        assert noise.abs().square().mean() == pytest.approx(1, abs=0.15)


def test_the_error_loss_leaves_out_padding_and_blocked_users_and_counts_a_wrong_statement():
    is_live = torch.tensor([[1, 1, 0], [0, 0, 0]])[..., None]
    truth = thp.CSI(2 * is_live * torch.ones(1, 3, *SMALL.channel_shape, dtype=torch.complex64), wideband=True)
    batch = ForecastBatch(thp.CSI(truth.channel[:, None], wideband=True), 1, truth, None)
    honest = forecast_loss("error", lambda *_: truth.with_channel(truth.channel + 1, 1.0), batch)
    boastful = forecast_loss("error", lambda *_: truth.with_channel(truth.channel + 1, 0.1), batch)
    assert honest.value.exp().item() == pytest.approx(1 / 4)
    assert boastful.value > honest.value + 0.1


def test_the_stated_error_that_the_loss_prefers_is_the_expected_one():
    truth = thp.CSI(torch.ones(4000, 1, 1, 1, 1, dtype=torch.complex64), wideband=True)
    noisy = truth.channel + 0.3 * torch.randn_like(truth.channel)
    batch = ForecastBatch(thp.CSI(truth.channel[:, None], wideband=True), 1, truth, None)
    losses = {
        stated: forecast_loss("error", lambda *_, std=stated: truth.with_channel(noisy, std), batch).value
        for stated in (0.25, 0.3, 0.35)
    }
    assert min(losses, key=losses.get) == 0.3


@pytest.mark.parametrize(("snr_db", "table"), [(8, 2), (18, 2), (28, 3)])
@pytest.mark.filterwarnings("ignore:The highest MCS")
def test_the_throughput_loss_is_the_mcs_of_the_forecast_if_the_true_channel_supports_it(snr_db, table):
    channel = torch.ones(1, 2, 12, 1, 1, 1, dtype=torch.complex64)
    known = thp.CSI.from_snr(channel[:, 0], snr_db, wideband=True)
    precoder = thp.precoder("zf", SINGLE)
    loss = thp.ThroughputLoss(precoder, LINK | {"mcs_table": table}, margin_db=3)
    mcs = thp.select_mcs(precoder(known), known, table=table, margin_db=3)
    bits = (mcs.code_rate * mcs.qam.log2()).item()
    assert -loss(known, 2j * channel).item() == pytest.approx(bits, abs=0.35)  # the steps of the table
    assert 0 <= -loss(known, channel / 10).item() < 0.01
    with_best_margin = thp.ThroughputLoss(precoder, LINK | {"mcs_table": table})
    weaker = thp.CSI.from_snr(channel[:, 0] / 2, snr_db, wideband=True)
    supported = thp.throughput(precoder(weaker), weaker, table=table).mean().item()
    assert -with_best_margin(known, channel / 2).item() == pytest.approx(supported, abs=0.45)


def test_the_throughput_loss_takes_the_drops_of_a_link_behind_beams():
    link = thp.Link(**BEAMS, speed_kmh=0)
    drops = link.draw(thp.Scenario(SMALL, model="ray"), 2, snr_db=25)
    loss = thp.ThroughputLoss(thp.Unfolded(SMALL, 1, rx_subband=12), link)
    known = drops.soundings[:, -1]
    value = loss(known, drops.channel, drops.beams)
    value.backward()
    assert loss.precoder.layers[0].weights.grad.any()
    assert value < 2 * loss(known, drops.channel.flip(0), drops.beams) < 0
    with pytest.raises(ValueError, match="Give the `beams`"):
        loss(known, drops.channel)
    with pytest.raises(ValueError, match="must have the shape"):
        loss(known[:1], drops.channel, drops.beams)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loss": "mse"}, "throughput"),
        ({"precoder": "zf"}, "only with loss"),
        ({"link": {"uplink_db": 0}}, "only with sounding"),
        ({"drops": 1}, "drops"),
        ({"link": LINK | {"age_ms": 20}}, "only up to 8"),
        ({"network": Extrapolation().requires_grad_(False)}, "no gradient"),
        ({"network": "learned-forecast"}, "as init"),
        ({"epochs": 3}, "epochs"),
    ],
)
def test_what_cannot_train_is_refused_before_a_file_is_written(changes, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        thp.train_forecaster(QUICK | changes, tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_shipped_weights_were_trained_from_their_config_without_uma(tmp_path):
    header = load_tensors(ROOT / "checkpoints/learned-forecast.safetensors", FORMAT, VERSION)[1]
    (tmp_path / "c.yaml").write_text(header["config"])
    assert load_config(ForecasterConfig, tmp_path / "c.yaml") == read_forecaster_config("learned-forecast", {})
    assert "uma" not in header["config"]


def test_saved_results_go_by_the_forecasters_weights(tmp_path):
    forecaster = thp.Forecaster.load()
    forecaster.save(tmp_path / "mine.safetensors")
    first = simulated_miso(["zf"], forecaster="learned-forecast", out=tmp_path, drops=2)
    with mock.patch.object(simulation, "run_chain", wraps=simulation.run_chain) as counting:
        with mock.patch.object(simulation, "decision_digest", side_effect=AssertionError("as for a user's code")):
            again = simulated_miso(["zf"], forecaster=tmp_path / "mine.safetensors", out=tmp_path, drops=2)
        assert not counting.called
        assert each_drop(again) == each_drop(first)
        simulated_miso(["zf"], forecaster=thp.Forecaster(), out=tmp_path, drops=2)
        assert counting.called


def test_a_config_and_the_flag_name_a_forecaster(tmp_path, cli):
    thp.Forecaster().save(tmp_path / "mine.safetensors")
    schemes = "{own: {method: zf, forecaster: mine.safetensors}, common: {method: zf}}"
    sizes = "{users: 2, tx_antennas: 4, rx_antennas: 1}"
    text = f"channels: ray\nsystem: {sizes}\nlink: {LINK}\nsettings: {FIXED_MISO}\nschemes: {schemes}\n"
    (tmp_path / "c.yaml").write_text(text + "forecaster: missing.safetensors\ndrops: 1\nsnr_db: 10\n")
    command = ["simulate", "--config", tmp_path / "c.yaml", "--out", tmp_path]
    assert str(tmp_path / "missing.safetensors") in cli(*command)[2]
    with mock.patch.object(thp.Forecaster, "load", wraps=thp.Forecaster.load) as loading:
        assert cli(*command, "--forecaster", "learned-forecast")[0] == 0
    assert {call.args[0] for call in loading.call_args_list} == {"learned-forecast", str(tmp_path / "mine.safetensors")}


def test_the_adapters_forecasts_are_shared_by_methods_and_snrs_and_change_no_result():
    adapter = thp.LinkAdapter.load()
    with mock.patch.object(station, "last_prediction_error", wraps=station.last_prediction_error) as forecasting:
        simulated_miso(["zf"], adapter=adapter, drops=2)
        for_one_case = forecasting.call_count
        shared = simulated_miso({"zf": "zf", "other": "zf"}, adapter=adapter, drops=2, snr_db=[10, 20])
    assert forecasting.call_count == 2 * for_one_case > 0
    called = simulated_miso(["zf"], adapter=lambda *arguments: adapter(*arguments), drops=2, snr_db=20)
    assert shared["zf"][20].each_drop == each_drop(called)


@pytest.mark.parametrize("part", [{"forecaster": thp.Forecaster}, {"adapter": thp.LinkAdapter}])
def test_a_class_in_place_of_a_module_is_refused(part):
    with pytest.raises(TypeError, match=r"is the class (\w+)\. Give an instance of it, such as \1\.load"):
        simulated_miso(["zf"], **part)


def test_training_says_what_your_histories_override_of_the_link(tmp_path):
    arguments = {"channels": moving(MISO, 9, range(0, 10, 2)), "network": Extrapolation, "steps": 1}
    with pytest.warns(UserWarning, match="speed_kmh does not apply"):
        thp.train_forecaster(QUICK | arguments, tmp_path, link=LINK | {"speed_kmh": 50})


@pytest.mark.parametrize("loss", ["error", "throughput"])
def test_weights_that_validate_worse_than_the_model_based_forecast_come_with_a_warning(loss, tmp_path):
    with pytest.warns(UserWarning, match="validates worse than thp.forecast"):
        thp.train_forecaster(QUICK, tmp_path, network=Extrapolation, steps=1, loss=loss, snr_db=25)


@pytest.mark.parametrize(("loss", "best"), [("error", 0.9), ("throughput", 1.1)])
def test_better_weights_come_without_one(loss, best):
    module = ForecastTraining(Extrapolation(), loss, 0.01)
    module.summary.best = best
    module.summary.reference = 1.0
    with warnings.catch_warnings(record=True) as said:
        module.warn_if_worse_than_model_based()
    assert not said
