"""The two promises: programs written for a release keep working, and what they saved still opens."""

import argparse
import copy
import csv
import inspect
import json
import pickle
import re
import shutil
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests import own
from tests.helpers import ROOT, SMALL, assert_same_design, fit, generator, on_engine, quick
from thp_torch.cli.main import COMMANDS

FOLDER = ROOT / "tests/version_1"  # written by release 0.1.0, through its write.py
SECOND = FOLDER.with_name("version_2")  # likewise, by release 0.2.0
THIRD = FOLDER.with_name("version_3")  # and by release 0.3.0
FOURTH = FOLDER.with_name("version_4")  # and by release 0.4.0
RELEASES = (FOLDER, SECOND, THIRD, FOURTH)
INTERFACES = {folder.name: json.loads((folder / "interface.json").read_text()) for folder in RELEASES}
RELEASED = INTERFACES[FOLDER.name]
CSI = thp.CSI.from_snr(np.load(FOLDER / "channels.npy"), 10, 0.1)
NETWORKS = ["unfolded", "unfolded-ser", "unfolded-bcd"]


def unpickled(name):
    return torch.load(FOLDER / f"{name}.pickle.pt", weights_only=False)


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def without_address(text):
    return re.sub(r" at 0x\w+", "", text)


def each(part):
    return [(release, name) for release, interface in INTERFACES.items() for name in interface[part]]


@pytest.mark.parametrize("release", INTERFACES)
def test_released_names_remain(release):
    interface = INTERFACES[release]
    assert {*interface["names"]} <= {*thp.__all__}
    assert list(thp.METHODS[: len(interface["methods"])]) == interface["methods"]
    for name, attributes in interface["attributes"].items():
        assert [key for key in attributes if not hasattr(getattr(thp, name), key)] == []


@pytest.mark.parametrize(("release", "name"), each("calls"))
def test_released_arguments_keep_their_place_and_default(release, name):
    owner, _, method = name.partition(".")
    function = getattr(getattr(thp, owner), method) if method else getattr(thp, owner)
    parameters = dict(inspect.signature(function).parameters)
    places = list(parameters)
    for place, (argument, kind, default) in enumerate(INTERFACES[release]["calls"][name]):
        parameter = parameters.pop(argument)
        assert parameter.kind.name == kind
        assert default is None or without_address(repr(parameter.default)) == without_address(default)
        assert kind != "POSITIONAL_OR_KEYWORD" or places[place] == argument
    assert all(new.default is not new.empty or new.kind is new.VAR_KEYWORD for new in parameters.values())


@pytest.mark.parametrize("release", [SECOND, THIRD, FOURTH], ids=lambda folder: folder.name)
def test_the_blocks_keep_their_members_and_keywords(release):
    released, renamed = json.loads((release / "blocks.json").read_text()), {"goal": "objective", "unit": "noise_scale"}
    for name, members in released["attributes"].items():
        assert [key for key in members if not hasattr(getattr(thp.blocks, name), key)] == []
    for name, arguments in released["calls"].items():
        present = inspect.signature(attrgetter(name)(thp.blocks)).parameters
        for place, (argument, kind) in enumerate(arguments):
            if kind.startswith("VAR"):
                continue
            argument = renamed.get(argument, argument) if name.startswith("Problem") else argument
            assert present[argument].kind.name == kind, name
            assert kind != "POSITIONAL_OR_KEYWORD" or list(present)[place] == argument, name


def test_a_problem_takes_the_keywords_of_the_second_release():
    usual = thp.blocks.Problem.of(SMALL, CSI)
    for_rate = usual.goal._replace(exponent=0)
    assert thp.blocks.Problem.of(SMALL, CSI, goal=for_rate).objective.exponent == 0
    parts = {name: getattr(usual, name) for name in ("system", "channel", "noise", "power", "ridge", "feedback")}
    made = thp.blocks.Problem(**parts, hybrid=True, unit=2 * usual.unit, goal=for_rate)
    for problem in (made, replace(usual, unit=2 * usual.unit, goal=for_rate)):
        assert problem.objective.exponent == 0
        torch.testing.assert_close(problem.noise_scale, 2 * usual.noise_scale)


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_released_flags_keep_their_default(release, command):
    parser = argparse.ArgumentParser()
    COMMANDS[command].add_arguments(parser)
    flags = {(a.option_strings or [a.dest])[-1]: [repr(a.nargs), str(a.default)] for a in parser._actions}
    released = INTERFACES[release]["flags"][command]
    assert {flag: flags.get(flag) for flag in released} == released


@pytest.mark.parametrize("design", ["design.npz", "design.mat"])
def test_checkpoints_designs_and_phases_still_open_and_mean_the_same(design):
    network = thp.precoder(FOLDER / "network.safetensors", SMALL).requires_grad_(False)
    assert_same_design(network(CSI), thp.Design.load(FOLDER / design), 1e-8)
    assert thp.TwoTimescale(SMALL, CSI).load(FOLDER / "phases.safetensors").frames == 2


@pytest.mark.parametrize("engine", ["torch", "compiled"])
@pytest.mark.parametrize("name", [*RELEASED["methods"], "quantized", "two-timescale"])
def test_a_pickled_precoder_gives_its_design(name, engine):
    with torch.no_grad(), on_engine("torch" if name == "zf" else engine):
        expected = unpickled("designs")[name]
        if name == "zf":  # that release left a stream on though its filter was zero
            expected = replace(expected, active=expected.rx_digital.flatten(1, 2).any(-1))
        assert_same_design(unpickled("precoders")[name](unpickled("csi")), expected, 1e-7)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_state_dict_gives_its_design(name):
    shapes = {"unfolded": {"layers": 13}, "unfolded-ser": {"layers": 16, "balance": True}}
    for network in (quick(name, SMALL), thp.Unfolded(SMALL, **shapes.get(name, {"layers": 8, "iteration": "bcd"}))):
        network.load_state_dict(torch.load(FOLDER / "state_dicts.pt")[name])
        assert_same_design(network(CSI).detach(), unpickled("designs")[name], 1e-7)


def test_the_state_dicts_of_other_modules_load():
    states = torch.load(FOLDER / "state_dicts.pt")
    for name in {*RELEASED["methods"]} - {*NETWORKS}:
        assert not any(quick(name, SMALL).load_state_dict(states[name]))
    thp.QuantizedPhases(quick("unfolded", SMALL), 3).load_state_dict(states["quantized"])
    scheme = thp.TwoTimescale(SMALL, CSI, quick("unfolded", SMALL))
    scheme.load_state_dict(states["two-timescale"])
    assert_same_design(scheme(CSI).detach(), unpickled("designs")["two-timescale"], 1e-7)


def test_pickled_data_works_as_new_data_does(tmp_path):
    method, design, csi = pickle.loads((FOLDER / "plain.pickle").read_bytes())
    others = unpickled("others")
    assert_same_design(method(csi[1:]), design[1:], 1e-8)
    torch.testing.assert_close(thp.mse(design, csi).sum(-1), others["history"].objective[:, -1])
    torch.testing.assert_close(others["rays"].channel(), others["channel"])
    assert method.system == SMALL
    design.save(tmp_path / "design.npz")
    assert_same_design(thp.Design.load(tmp_path / "design.npz"), design)
    transmitter, receiver, demapper, loss = others["link"]
    estimates = receiver(design, thp.propagate(csi, transmitter(design, thp.QAM(16)(torch.randint(16, (4, 9))))))
    torch.testing.assert_close(demapper(estimates, 0.1), thp.Demapper(16)(estimates, 0.1))
    assert loss(design, csi) < 0


@pytest.mark.parametrize("run", ["run", "fine-tune"])
@pytest.mark.parametrize("release", RELEASES, ids=INTERFACES)
def test_an_interrupted_run_ends_as_it_would_have(release, run, tmp_path, cli):
    folder = Path(shutil.copytree(release / run, tmp_path / run))
    status, out, _ = cli("train", "--config", folder / "config.yaml", "--out", folder)
    assert (status, "Resuming" in out) == (0, True)
    found, expected = torch.load(folder / "resume.ckpt")["state_dict"], torch.load(folder / "unbroken.pt")
    layers = own.Gained if release in (THIRD, FOURTH) and run == "run" else None
    best = thp.precoder(folder / "best.safetensors", SMALL, network=layers).state_dict()
    # The best weights were saved as one vector, in the order of that release's parameters.
    names = [key.removeprefix("network.") for key in expected if key.startswith("network.")]
    flat = torch.cat([best[name].flatten() for name in names])
    torch.testing.assert_close(flat, expected.pop("best_weights"), rtol=0, atol=1e-4)
    torch.testing.assert_close({key: found[key] for key in expected}, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("figure", ["ser", "delay"])
def test_saved_points_are_used_again(figure, tmp_path, cli):
    folder = Path(shutil.copytree(FOLDER / "figures", tmp_path / "figures"))
    assert cli("reproduce", folder / f"{figure}.yaml", "--quick", "--out", folder)[0] == 0
    assert len(list((folder / "points").iterdir())) == len(list((FOLDER / "figures/points").iterdir()))
    assert [row["y"] for row in rows(folder / f"{figure}.csv")] == [
        row["y"] for row in rows(FOLDER / f"figures/{figure}.csv")
    ]


@pytest.mark.parametrize("release", RELEASES, ids=INTERFACES)
def test_the_benchmark_keeps_its_rows_and_columns(release, tmp_path, cli):
    cli("benchmark", "--samples", 4, "--snr-db", 10, "--cutoff", 3, "--methods", "zf", "--out", tmp_path)
    found, released = rows(tmp_path / "benchmark.csv"), rows(release / "benchmark.csv")
    assert [row["method"] for row in found] == [row["method"] for row in released]
    assert list(found[0])[: len(released[0])] == list(released[0])
    for column in ("mse", "ser", "ser_high", "real_power_over_budget"):
        assert float(found[0][column]) == pytest.approx(float(released[0][column]), rel=1e-4)


def test_a_run_of_a_shipped_config_that_has_changed_goes_on(tmp_path):
    earlier = ROOT / "configs/earlier/demo.yaml"
    thp.train(earlier, tmp_path, steps=1)
    with pytest.warns(UserWarning, match="as release 0.1 shipped it"):
        assert len(thp.precoder(thp.train("demo", tmp_path, steps=1), SMALL).layers) == 8


def test_a_lightning_state_of_the_released_network_loads():
    training = thp.PrecoderTraining(thp.precoder("unfolded", SMALL))
    training.load_state_dict(state := torch.load(FOLDER / "fine-tune/resume.ckpt")["state_dict"])
    torch.testing.assert_close(training.state_dict(), state)


@pytest.fixture(scope="module")
def objects():
    return torch.load(SECOND / "objects.pickle.pt", weights_only=False)


@pytest.mark.parametrize("engine", ["torch", "compiled"])
def test_the_second_releases_pickled_precoders_give_their_designs(objects, engine):
    with torch.no_grad(), on_engine(engine):
        for name, module in objects["precoders"].items():
            assert_same_design(module(CSI), objects["designs"][name], 1e-7)


def test_the_second_releases_files_open(objects):
    network = thp.precoder(SECOND / "own.safetensors", SMALL, network=own.Stateful)
    assert_same_design(network(CSI).detach(), objects["designs"]["own"], 1e-7)
    assert_same_design(thp.Design.load(SECOND / "design.npz"), objects["designs"]["one user off"])
    assert thp.precoder(SECOND / "compiled.safetensors", SMALL, network=own.LoadedRZF).log_loading == 4


@pytest.mark.filterwarnings("ignore")
def test_the_second_releases_other_pickles_work(objects, tmp_path):
    torch.testing.assert_close(objects["scenario"].sample(2, generator()), objects["channels"])
    objects["results"].save(tmp_path)
    assert float(rows(tmp_path / "benchmark.csv")[0]["mse"]) == objects["results"]["zf"][10].mse.value
    training = copy.deepcopy(objects["training"])
    fit(training, 2, objects["data"], num_sanity_val_steps=-1)
    training.save(tmp_path / "net.safetensors")
    assert len(thp.precoder(tmp_path / "net.safetensors", SMALL).layers) == 6


def test_an_old_run_says_that_it_cannot_vouch_for_the_users_code(tmp_path):
    config = {"network": {"layers": 1}, "steps": 1, "scenarios": [{"system": SMALL}], "loss": own.worst_stream}
    thp.train(config, tmp_path)
    content = torch.load(tmp_path / "resume.ckpt")
    del content["thp_torch"]["provenance"]
    torch.save(content, tmp_path / "resume.ckpt")
    with pytest.warns(UserWarning, match="Cannot tell whether there is a change in your code"):
        thp.train(config, tmp_path)


WIDE = thp.CSI.from_snr(CSI.channel[None], 10, 0.1, wideband=True)


@pytest.fixture(scope="module")
def third():
    return torch.load(THIRD / "objects.pickle.pt", weights_only=False)


@torch.no_grad()
def test_the_third_releases_precoders_keep_their_options_and_designs(third):
    loaded = thp.precoder(THIRD / "network.safetensors", SMALL)
    for name, module in [*third["precoders"].items(), ("network", loaded)]:
        assert_same_design(module(WIDE), third["designs"][name], 1e-3 if name == "single" else 1e-7)
    single = third["precoders"]["single"]
    assert (single.precision, single.backprop_iterations, single.order.tolist()) == ("single", 1, [2, 3, 0, 1])
    assert_same_design(thp.Design.load(THIRD / "design.npz"), third["designs"]["accelerated"])
    assert_same_design(single(third["hinted"]), single(CSI))


def test_a_design_that_the_third_release_backed_off_is_measured_at_its_power(third):
    fresh = thp.Accelerated(SMALL, 6)(CSI).with_qam([4, 16])
    for design in (third["designs"]["backed off"], thp.Design.load(THIRD / "backed-off.npz")):
        torch.testing.assert_close(thp.effective_sinr(design, CSI), thp.effective_sinr(fresh, CSI))
        torch.testing.assert_close(thp.select_mcs(design, CSI), thp.select_mcs(fresh, CSI))


@torch.no_grad()
def test_the_third_releases_sionna_links_work(third):
    pytest.importorskip("sionna.phy")
    saved = torch.load(THIRD / "sionna.pickle.pt", weights_only=False)
    link = saved["link"]
    link.load_state_dict(saved["state"])
    sent, control = link.send(link.design(WIDE, 0.01), saved["bits"])
    torch.testing.assert_close(*(grid.flatten(-2)[..., link.layout.data] for grid in (sent, saved["sent"])))
    received = torch.einsum("bkura,batk->burtk", WIDE.channel, sent[:, 0])
    torch.testing.assert_close(saved["receiver"](received, saved["control"]), link.make_receiver(0)(received, control))
    assert third["drifting"][0].symbols.shape[1] == 2
    assert third["ideal"].power == 4


def test_a_benchmark_goes_on_in_a_folder_of_the_third_release(third, tmp_path, capsys):
    folder = shutil.copytree(THIRD / "benchmark", tmp_path / "out")
    results = thp.benchmark(["zf"], system=SMALL, snr_db=10, samples=2, out=folder)
    assert results["zf"][10].mse.value == pytest.approx(third["results"]["zf"][10].mse.value, rel=1e-5)
    assert "2 saved points are from another version" in capsys.readouterr().out
    assert len(list((folder / "points").iterdir())) == 4


@pytest.fixture(scope="module")
def fourth():
    return torch.load(FOURTH / "objects.pickle.pt", weights_only=False)


@torch.no_grad()
def test_the_fourth_releases_precoders_and_files_give_their_designs(fourth):
    loaded = thp.precoder(FOURTH / "network.safetensors", SMALL)
    for name, module in [*fourth["precoders"].items(), ("network", loaded)]:
        assert_same_design(module(WIDE), fourth["designs"][name], 1e-7)
    for name in ("accelerated", "limited"):
        assert_same_design(thp.Design.load(FOURTH / f"{name}.npz"), fourth["designs"][name])


def test_the_fourth_releases_channels_and_forecast_are_unchanged(fourth):
    histories = fourth["scenario"].history(2, generator(), fourth["ageing"].times_ms(), 60)
    torch.testing.assert_close(histories, fourth["histories"])
    later = fourth["ageing"].known(histories, 0.1, generator())
    torch.testing.assert_close(later.channel, fourth["forecast"].channel)
    torch.testing.assert_close(later.error_std, fourth["forecast"].error_std)


def test_the_fourth_releases_pickled_training_can_be_saved(fourth, tmp_path):
    fourth["training"].save(tmp_path / "net.safetensors")
    assert thp.precoder(tmp_path / "net.safetensors", SMALL).trained_for == "rate"


@pytest.mark.parametrize("name", ["narrowband", "forecast"])
def test_a_seeded_training_ends_with_the_fourth_releases_weights(name, tmp_path):
    pinned = torch.load(FOURTH / "trainings.pt")[name]
    thp.train(pinned["config"], tmp_path)
    found = torch.load(tmp_path / "resume.ckpt")["state_dict"]
    torch.testing.assert_close(found, pinned["state"], rtol=0, atol=1e-5)
