"""A flag changes only what it names of a config."""

from dataclasses import replace

import numpy as np
import pytest

import thp_torch as thp
from tests.helpers import channels
from thp_torch.learning.config import read_config
from thp_torch.simulation.link_settings import as_link
from thp_torch.studies.sources import Source

SIZES = "{users: 2, tx_antennas: 16, tx_chains: 6, rx_antennas: 4, power_limit: antenna}"
SYSTEM = thp.System(2, 16, 6, 4, power_limit="antenna")


@pytest.fixture
def called(cli, tmp_path, monkeypatch):
    """The arguments that a command gives to `simulate` or to `train`, for a config in a folder of its own."""
    calls = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("thp_torch.simulation.run.simulate", lambda **arguments: calls.append(arguments))
    (tmp_path / "mine").mkdir()

    def run(text, *flags, command="simulate"):
        if command == "train":
            monkeypatch.setattr("thp_torch.learning.run.train", lambda *_, **changes: calls.append(changes))
        (tmp_path / "mine/c.yaml").write_text(text)
        status, _, error = cli(command, "--config", "mine/c.yaml", *flags)
        return error if status else calls.pop()

    return run


def system_of(arguments):
    ageing = thp.Ageing()
    return Source.of(arguments["channels"], arguments.get("system"), None, 0, ageing).at(ageing, {}).system


@pytest.mark.parametrize("text", [f"channels: {{model: ray, system: {SIZES}}}", f"channels: Ray\nsystem: {SIZES}"])
@pytest.mark.parametrize(
    ("flags", "changes"),
    [([], {}), (["--tx-chains", 4], {"tx_chains": 4}), (["--users", 3], {"users": 3}), (["--channels", "uma"], {})],
)
def test_a_flag_keeps_the_rest_of_the_system(called, text, flags, changes):
    assert system_of(called(text, *flags)) == replace(SYSTEM, **changes)


def test_derived_sizes_follow_and_written_ones_stay(called):
    assert system_of(called("channels: {system: {tx_antennas: 64}}", "--users", 3)).tx_chains == 6
    assert system_of(called("channels: {system: {tx_antennas: 64, tx_chains: 8}}", "--users", 3)).tx_chains == 8
    assert system_of(called("drops: 2", "--tx-chains", 4)) == thp.System(tx_chains=4, rx_chains=1, streams=1)


def test_other_channels_keep_the_rest_of_the_config(called):
    text = f"channels: {{model: umi, hotspot_m: 10, system: {SIZES}}}"
    assert called(text, "--channels", "uma")["channels"] == thp.Scenario(SYSTEM, "uma", hotspot_m=10)
    other = replace(SYSTEM, users=3, tx_antennas=8)
    np.save("h.npy", channels(other, (2, 3)))
    assert system_of(called(text, "--channels", "h.npy")) == other


def test_files_are_found_beside_the_config(called, tmp_path):
    histories = channels(SYSTEM, (2, 3, 2))
    np.save("mine/h.npy", histories)
    (tmp_path / "mine/link.yaml").write_text("subcarriers: 12")
    found = called("channels: h.npy\nlink: link.yaml\nadapter: a.safetensors", "--conjugate")
    np.testing.assert_array_equal(found["channels"], histories.conj().resolve_conj())
    assert as_link(found["link"]).subcarriers == 12
    assert found["adapter"] == "mine/a.safetensors"


def test_a_config_holds_settings_and_options_which_flags_overrule(called):
    text = (
        "methods: [zf, bd]\nsettings: {degree: '1', zf: {pilots: 8, margin_db: 2.5}, bd: {streams: 1}}\n"
        "adapter: link-adapter\nimpairments: true\nfeedback: 'false'\nobjective: Rate\nweights: [2, 1, 1, 1]"
    )
    found = called(text, "--methods", "zf", "--set", "pilots=16", "--objective", "fair")
    assert found["settings"] == {"degree": 1, "pilots": 16, "zf": {"margin_db": 2.5}}
    keys = ("adapter", "impairments", "feedback", "objective", "weights")
    assert [found[key] for key in keys] == ["link-adapter", True, False, "fair", (2, 1, 1, 1)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("channels: umii", "Did you mean 'umi'"),
        ("channels: none.npy", "none.npy does not exist"),
        ("system: {user: 2}", "Did you mean 'users'"),
        ("system: {users: two}", "system.users must be a whole number"),
        ("settings: 3", "settings must be a mapping"),
        ("objective: speed", "c.yaml: Unknown objective"),
    ],
)
def test_a_mistake_in_a_config_is_named(called, text, words):
    assert words in called(text)


def test_training_on_a_file_keeps_what_the_scenarios_set(called):
    found = called(f"scenarios: [{{system: {SIZES}}}]", "--channels", "h.npy", "--qam", 4, command="train")
    file = read_config("mine/c.yaml", {"channels": found["channels"]}).channels
    assert (file.tx_chains, file.power_limit, file.qam) == (6, "antenna", 4)
