"""3GPP's channel models by name."""

import inspect
import math
from unittest import mock

import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, generator
from thp_torch.channels.scenarios import history_at_other_times
from thp_torch.files.configs import build
from thp_torch.sionna import models, ray_sums
from thp_torch.sionna.models import sionna_defaults

phy = pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("model", ["umi", "uma", "rma"])
@pytest.mark.filterwarnings("ignore:TR 38.901")
def test_drops_are_seeded_fit_any_system_and_leave_other_generators_alone(model):
    scenario, state = thp.Scenario(UNEQUAL, model=model, subcarriers=3), torch.get_rng_state()
    first, again, other = (scenario.sample(2, generator(seed)) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first, again)
    assert not torch.allclose(first, other)
    gains = first.abs().square().mean((1, 4))
    torch.testing.assert_close(gains.sum(-1), torch.tensor([4.0, 3, 2]).expand(2, -1))
    assert (gains > 0).sum(-1).tolist() == [[4, 3, 2]] * 2


@pytest.mark.parametrize(("model", "hotspot_m"), [("umi", None), ("umi", 10), ("uma", None), ("rma", None)])
def test_drops_are_those_of_sionnas_own_steps(model, hotspot_m, monkeypatch):
    site = models.Site(model, 3.5e9, rx_panel=(2, 2), tx_panel=(2, 3), speeds=(1, 20), hotspot_m=hotspot_m)
    times_ms = [0, 3, -100]
    with monkeypatch.context() as patch:
        patch.setattr(phy.channel.tr38901.ChannelCoefficientsGenerator, "_step_11_reduce_nlos", None)  # not needed
        paths = models.draw_paths(site, UNEQUAL.users, 4, 7, times_ms)
        drops = models.drops_of(site, UNEQUAL, 4, 7, times_ms, subcarriers=4, spacing_hz=1e6)

    monkeypatch.setattr(models, "sum_rays_early", lambda model: None)
    sionnas = models.draw_paths(site, UNEQUAL.users, 4, 7, times_ms)
    assert torch.equal(paths.delays, sionnas.delays)
    torch.testing.assert_close(paths.gains, sionnas.gains, atol=1e-5, rtol=0)

    frequencies_hz = 1e6 * torch.arange(-2, 2, dtype=torch.float64)
    rotations = torch.exp(-2j * math.pi * sionnas.delays[..., None].double() * frequencies_hz)
    expected = torch.einsum("burapt,bupk->btkura", sionnas.gains.cdouble(), rotations)
    for user, antennas in enumerate(UNEQUAL.user_antennas):
        expected[:, :, :, user, antennas:] = 0
        own = expected[:, :, :, user, :antennas]
        own /= own.abs().square().mean((1, 2, 3, 4), keepdim=True).sqrt()
    torch.testing.assert_close(drops.cdouble(), expected, atol=2e-5, rtol=0)


def test_a_sionna_with_other_private_steps_keeps_its_own(monkeypatch):
    scenario = thp.Scenario(SMALL, model="umi")
    expected = scenario.sample(2, generator())
    sampler = phy.channel.tr38901.ChannelCoefficientsGenerator
    known_step = sampler._step_11_los
    monkeypatch.setattr(sampler, "_step_11_los", lambda self, topology, t, new=None: known_step(self, topology, t))
    monkeypatch.setattr(ray_sums, "RaySums", None)  # not used
    torch.testing.assert_close(scenario.sample(2, generator()), expected, atol=2e-5, rtol=0)


def test_a_history_at_uneven_times_is_that_of_even_ones():
    scenario = thp.Scenario(SMALL, model="umi")
    even = scenario.history(2, generator(), [0, 0.5, 1, 1.5, 2], 100)
    torch.testing.assert_close(
        *(
            x / x[:, :1].norm(dim=(-2, -1), keepdim=True)
            for x in (scenario.history(2, generator(), [0, 1.5, 2], 100), even[:, [0, 3, 4]])
        )
    )
    change = (even - even[:, :1]).abs().square().mean((0, 2, 3, 4))
    # No path turns faster than the Doppler frequency.
    assert 0.05 < change[1] / (2 * torch.pi * 100 * 0.5e-3) ** 2 < 1.1
    assert (change.diff() > 0).all()


@pytest.mark.filterwarnings("ignore:TR 38.901")
def test_the_benchmark_and_training_take_them(tmp_path):
    results = thp.benchmark(["zf", "unfolded"], "umi", system=SMALL, snr_db=[10], samples=4, verbose=False)
    assert results["unfolded"][10].mse.value < results["zf"][10].mse.value
    sizes = {"users": 2, "tx_antennas": 6, "tx_chains": 4, "rx_antennas": 3}
    config = {"scenarios": [{"model": "rma", "system": sizes}], "network": {"layers": 2}, "steps": 1, "batch_size": 2}
    assert thp.precoder(thp.train(config, tmp_path), SMALL).trained_for == "mse"


@pytest.mark.parametrize(
    ("options", "words"),
    [({"model": "umi", "clusters": 5}, "takes no clusters"), ({"model": "ray", "hotspot_m": 5}, "hotspot_m is for")],
)
def test_what_a_model_cannot_follow_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        thp.Scenario(**options)


@pytest.mark.parametrize("hotspot_m", [None, 10])
def test_a_seed_gives_the_same_drops_whatever_sionnas_settings(hotspot_m, monkeypatch):
    scenario = thp.Scenario(SMALL, model="umi", subcarriers=3, hotspot_m=hotspot_m)
    expected = scenario.history(2, generator(), [0, 1], 100)
    monkeypatch.setattr(type(phy.config), "available_devices", ["cpu", "meta"])
    monkeypatch.setattr(type(phy.config), "_reset_rngs", only_on_the_cpu(type(phy.config)._reset_rngs))
    monkeypatch.setattr(phy.config, "precision", "double")
    monkeypatch.setattr(phy.config, "device", "meta")  # stands for a GPU
    assert torch.equal(scenario.history(2, generator(), [0, 1], 100), expected)
    assert (phy.config.precision, phy.config.device) == ("double", "meta")


def only_on_the_cpu(reset_generators):
    """The meta device has no generator."""

    def reset(config):
        with mock.patch.object(type(config), "available_devices", ["cpu"]):
            reset_generators(config)

    return reset


def test_sionnas_settings_are_restored_after_an_error(monkeypatch):
    monkeypatch.setattr(phy.config, "precision", "double")
    with pytest.raises(KeyError, match="single"), sionna_defaults():
        raise KeyError(phy.config.precision)
    assert phy.config.precision == "double"


def test_the_installed_sionna_has_the_release_of_the_standard_that_the_docs_name():
    assert inspect.signature(phy.channel.tr38901.UMi).parameters["spec_version"].default == "19.2"


@pytest.mark.parametrize("model", ["cluster", "ray", "rayleigh", "umi", "uma", "rma"])
@pytest.mark.parametrize("carrier_hz", [28, 3500.0, 0, -28e9, math.nan, math.inf])
def test_a_carrier_that_is_not_in_hertz_is_refused(model, carrier_hz):
    with pytest.raises(ValueError, match="carrier_hz"):
        thp.Scenario(model=model, carrier_hz=carrier_hz)
    with pytest.raises(ValueError, match="carrier_hz"):
        thp.ClusteredChannel(SMALL, carrier_hz=carrier_hz)


def test_a_carrier_outside_the_standard_gets_a_warning(recwarn):
    thp.Scenario(model="rma", carrier_hz=3.5e9)
    thp.Scenario(model="uma")
    assert not recwarn
    with pytest.warns(UserWarning, match="RMa from 0.5 to 7 GHz, so these channels at 28 GHz"):
        thp.Scenario(model="rma")
    with pytest.warns(UserWarning, match="UMi from 0.5 to 100 GHz"):
        thp.Scenario(model="umi", carrier_hz=140e9)


def test_a_linear_array_can_be_requested_and_the_default_stays_square():
    def rows_of(antennas, rows):
        system = thp.System(1, antennas, 1, 1, 1, 1)
        return thp.Scenario(system, model="umi", tx_rows=rows).sample(3, generator())[:, 0, 0]

    assert torch.equal(rows_of(16, 1), rows_of(16, 4))
    # A seed gives the same paths for any array. Five antennas can only form a row, here the middle of a longer one.
    ratios = rows_of(9, "linear")[:, 2:7] / rows_of(5, 1)
    torch.testing.assert_close(ratios, ratios[:, :1].abs().to(ratios).expand(-1, 5), rtol=1e-3, atol=0)


def test_linear_is_one_row_in_the_clustered_model_and_other_words_are_refused():
    linear = thp.Scenario(SMALL, tx_rows="linear", rx_rows="linear")
    assert torch.equal(linear.sample(2, generator()), thp.Scenario(SMALL).sample(2, generator()))
    with pytest.raises(ValueError, match='tx_rows must be a whole number, or "linear"'):
        thp.Scenario(model="umi", tx_rows="ula")


@pytest.mark.parametrize(
    ("model", "rows", "panel"), [("umi", 1, (4, 8)), ("uma", "linear", (1, 32)), ("sionna", 2, (2, 16))]
)
def test_a_plotted_beam_points_at_its_user(model, rows, panel):
    azimuth_deg = 25
    elevation_deg = -20
    place = [40 * math.cos(math.radians(azimuth_deg)), 40 * math.sin(math.radians(azimuth_deg)), 1.5]
    height = 1.5 - 40 * math.tan(math.radians(elevation_deg))
    tr38901 = phy.channel.tr38901
    arrays = [tr38901.PanelArray(*shape, "single", "V", "omni", 28e9) for shape in ((1, 1), panel)]
    sionnas = tr38901.UMi(28e9, "low", *arrays, "downlink", enable_pathloss=False, enable_shadow_fading=False)
    zeros = torch.zeros(1, 1, 3)
    places = torch.tensor([[place]]), torch.tensor([[[0, 0, height]]])
    sionnas.set_topology(*places, zeros, zeros, zeros, torch.zeros(1, 1, dtype=torch.bool), los=True)
    first_path = sionnas(1, 1.0)[0][0, :, :, 0, :, 0, 0]
    design = thp.precoder("separate", thp.System(1, 32, 1, 1, 1, 1), iterations=3)(thp.CSI.from_snr(first_path, 20))

    def pattern(elevation_deg):
        return thp.plot_beams(design, rows=rows, elevation_deg=elevation_deg, model=model).axes[0].lines[0].get_data()

    azimuths, gains_db = pattern(elevation_deg)
    assert azimuths[gains_db.argmax()] == pytest.approx(azimuth_deg, abs=2)
    assert gains_db.max() > 10 * math.log10(32) - 1
    assert panel[0] == 1 or pattern(-elevation_deg)[1].max() < gains_db.max() - 3


@pytest.mark.filterwarnings("ignore:TR 38.901")
@pytest.mark.parametrize("model", ["umi", "uma", "rma", "ray"])
def test_the_same_drops_can_be_drawn_at_other_times(model):
    scenario = thp.Scenario(thp.System(2, 4, 2, 2, 1, 1), model=model, subcarriers=3, twins=1.0, near_far_db=6)
    times_ms = [-4.0, -2.0, 0.0]
    usual = scenario.history(2, torch.Generator().manual_seed(1), times_ms, 80.0)
    other_ms = [-90.0, -2.0, -1.0, 0.0, -4.0]
    other = history_at_other_times(scenario, 2, torch.Generator().manual_seed(1), times_ms, 80.0, other_ms)
    torch.testing.assert_close(other[:, [4, 1, 3]], usual, atol=1e-4, rtol=0)
    assert (other[:, 0] - usual[:, 0]).abs().mean() > 0.1


def test_the_rows_may_come_as_text_from_configs_and_flags(tmp_path, cli):
    assert build(thp.Scenario, {"tx_rows": "linear", "rx_rows": "2"}) == thp.Scenario(tx_rows="linear", rx_rows=2)
    drawn = ["--model", "umi", "--tx-rows", "linear", "--rx-rows", 2, "--samples", 2, "--snr-db", 10]
    assert cli("benchmark", *drawn, "--methods", "zf", "--iterations", 2, "--cutoff", 1, "--out", tmp_path)[0] == 0
    torch.save(thp.Scenario(SMALL).sample(2, generator()), tmp_path / "h.pt")
    design = ["design", tmp_path / "h.pt", "--snr-db", 10, "--out", tmp_path / "d.npz", "--beam-model", "umi"]
    assert "without --beams" in cli(*design)[2]
    assert cli(*design, "--beams", tmp_path / "beams.png", "--tx-rows", 2)[0] == 0
