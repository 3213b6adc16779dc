"""Soundings that a hybrid array can take: their noise and airtime, and that a method sees nothing else."""

import csv
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch

import thp_torch as thp
from tests.helpers import PAPER, SMALL, UNEQUAL, generator
from tests.simulation.small_link import FIXED, LINK, MISO, each_drop, moving, simulated, simulated_miso, zero_forcing
from thp_torch.simulation.chain import decide
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.setups import setup_for
from thp_torch.studies.sizes import StudySizes

pytest.importorskip("sionna.phy")
BEAMS = {"sounding": "beams", "sweeps": 2, "interval_ms": 1, "age_ms": 1}
SWEEP = {"sounding": "sweep"}
DIGITAL = replace(PAPER, tx_chains=32, rx_chains=8)


def dft(size):
    return np.fft.fft(np.eye(size))


def fixed_beams(system):
    """Phases of the DFT, which are not orthogonal after the tilt."""

    def beams(sweeps):
        tilt = np.exp(0.3j * np.arange(system.tx_antennas)[:, None] * np.arange(system.tx_chains) ** 2)
        tx_analog = dft(system.tx_antennas)[:, : system.tx_chains] * tilt
        rx_analog = np.exp(0.5j * np.arange(system.rx_chains)[:, None] * np.arange(system.rx_antennas))
        drops = len(sweeps.channel)
        return np.tile(tx_analog, (drops, 1, 1)), np.tile(rx_analog, (drops, system.users, 1, 1))

    return beams


def explicit_pilots(user_beams, user_chains, listening_sets, noise_std, uplink_power):
    """Send pilots symbol by symbol into noise alone. Returns the symbols, and each user's error in a measured entry.

    Each symbol serves the users with the most beams left, up to 8 ports. `listening_sets` hold the analog beams that
    the base station can listen on at once. It whitens what it hears, and divides by the pilot's amplitude.
    """
    rng = np.random.default_rng(0)
    symbols = 0
    errors = [[] for _ in user_beams]
    for analog in listening_sets:
        whitener = np.linalg.inv(np.linalg.cholesky(analog.conj().T @ analog))
        left = list(user_beams)
        while any(left):
            symbols += 1
            ports = [0] * len(left)
            for _ in range(8):
                waiting = [user for user in range(len(left)) if left[user] and ports[user] < user_chains[user]]
                if waiting:
                    user = max(waiting, key=left.__getitem__)
                    left[user] -= 1
                    ports[user] += 1
            for user, count in enumerate(ports):
                for _ in range(count):
                    at_antennas = noise_std * rng.normal(size=(len(analog), 400, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
                    errors[user].append(whitener @ analog.conj().T @ at_antennas / np.sqrt(uplink_power / count))
    return symbols, [np.sqrt(np.mean(np.abs(each) ** 2)) for each in errors]


@pytest.mark.parametrize(
    ("system", "symbols"),
    [(PAPER, 16), (DIGITAL, 4), (replace(PAPER, users=1), 16), (replace(PAPER, users=8, streams=1), 32), (MISO, 2)],
)
def test_a_sweeps_noise_and_airtime_are_those_of_its_pilots(system, symbols):
    link = thp.Link(subcarriers=12, sounding="sweep", soundings=2, interval_ms=1, uplink_db=-4)
    listening_sets = np.split(dft(system.tx_antennas), system.tx_antennas // system.tx_chains, 1)
    counted, errors = explicit_pilots(system.user_antennas, system.user_chains, listening_sets, 0.1, 10**-0.4)
    assert counted == symbols
    assert link.airtime(system) == pytest.approx(counted / 112)

    scenario = thp.Scenario(system, model="ray")
    noisy, exact = (link.draw(scenario, 40, snr_db=snr_db).soundings for snr_db in (20, 200))
    measured = (noisy.channel - exact.channel).abs().square().mean((0, 1, 2, 4, 5)).sqrt()
    assert measured.tolist() == pytest.approx(errors, rel=0.04)
    assert noisy.error_std[0, 0, 0].tolist() == pytest.approx(errors, rel=0.04)


def test_the_noise_and_airtime_behind_beams_are_those_of_their_pilots():
    link = thp.Link(subcarriers=12, sounding="beams", sweeps=1, soundings=2, interval_ms=0.5)
    beams = fixed_beams(PAPER)
    noisy, exact = (link.draw("ray", 20, snr_db=snr_db, beams=beams) for snr_db in (20, 200))
    tx_analog, rx_analog = (part[0] for part in beams(noisy.soundings))
    counted, errors = explicit_pilots(PAPER.user_chains, PAPER.user_chains, [tx_analog], 0.1, 10**-0.7)
    assert errors == pytest.approx([0.32] * 4, rel=0.04)
    assert link.airtime(PAPER) == pytest.approx(counted / 56 + 16 / 2240)
    measured = (noisy.soundings.channel - exact.soundings.channel).abs().square().mean().sqrt()
    assert float(measured) == pytest.approx(np.mean(errors), rel=0.03)

    # The singular values do not depend on the choice of the orthonormal bases.
    still = replace(link, speed_kmh=0).draw("ray", 1, snr_db=200, beams=beams)
    projected = np.linalg.qr(rx_analog[0].T)[0].T @ still.channel[0, 0, 0, 0].numpy() @ np.linalg.qr(tx_analog)[0]
    sounded = still.soundings.channel[0, 0, 0, 0].numpy()
    np.testing.assert_allclose(np.linalg.svdvals(sounded), np.linalg.svdvals(projected), rtol=2e-3)


class GivenChunk(Chunk):
    def __init__(self, times_ms, history):
        super().__init__(history[:, -2:], seed=0)
        self.history = dict(zip(times_ms, history.unbind(1), strict=False))

    def before(self, times_ms):
        return torch.stack([self.history[time] for time in times_ms], 1)

    def noise_generator(self):
        return generator()


@pytest.mark.parametrize("method", ["unfolded-link", "zf"])
def test_a_change_outside_the_held_beams_changes_no_design(method):
    link = thp.Link(**LINK | BEAMS)
    source = DropSource.of("ray", StudySizes.of(SMALL, None), link, 1, 1, seed=0)
    scheme = thp.Scheme(method, forecaster=None, adapter=None, receiver=None)
    setup = setup_for(method, scheme, source, link, (), {})
    times_ms = setup.sounding.all_times_ms()
    history = moving(SMALL, 2, [*times_ms, 0, 0])

    def decision_for(history):
        return decide(setup, GivenChunk(times_ms, history), 15, {})

    first = decision_for(history)
    bases = first.beams.bases()
    change = torch.randn_like(history)
    change[:, : link.sweeps] = 0
    rx_projector = (bases.rx.mH @ bases.rx)[:, None, None]
    tx_projector = (bases.tx @ bases.tx.mH)[:, None, None, None]
    inside = rx_projector @ change @ tx_projector
    unseen, seen = (decision_for(history + each) for each in (change - inside, inside))
    beams = [each.design_for_array().tx_analog @ each.design_for_array().tx_digital for each in (first, unseen, seen)]
    assert torch.equal(unseen.beams.tx_analog, first.beams.tx_analog)
    torch.testing.assert_close(beams[1], beams[0], atol=2e-3, rtol=0)
    assert torch.equal(unseen.mcs.at(2).code_rate, first.mcs.at(2).code_rate)
    assert (beams[2] - beams[0]).abs().max() > 0.05


def test_airtime_is_deducted_and_a_digital_method_pays_for_its_own_sweep():
    exact = {"speed_kmh": 0, "interval_ms": 0.25, "age_ms": 0.25}
    ideal = simulated(["zf", "rzf"], link=LINK | exact | {"sounding_noise": 0})
    swept = simulated(["zf", "rzf"], link=LINK | exact | SWEEP | {"uplink_db": 100}, impairments=True)
    for method, symbols in {"zf": 4, "rzf": 2}.items():
        assert swept[method][10].means.airtime == pytest.approx(symbols / 28)
        assert each_drop(swept, method) == pytest.approx(np.multiply(each_drop(ideal, method), 1 - symbols / 28))
        *_, after_pilots, after_soundings = swept[method][10].impairments.values()
        assert after_soundings == pytest.approx(after_pilots * (1 - symbols / 28))
    assert [any("for free" in remark for remark in each.remarks) for each in (ideal, swept)] == [True, False]


@pytest.mark.usefixtures("roughly_fitted_beams")
def test_all_soundings_meet_the_same_drops_whichever_others_run():
    schemes = {"ideal": "zf", "sweep": thp.Scheme("zf", link=SWEEP), "beams": thp.Scheme("zf", link=BEAMS)}
    arguments = {"channels": "umi", "link": {"subcarriers": 12, "subband": 12}, "snr_db": 20, "drops": 8}
    together = simulated_miso(schemes, **arguments)
    for name in ("sweep", "beams"):
        assert np.corrcoef(each_drop(together, name), each_drop(together, "ideal"))[0, 1] > 0.7
    from_the_call = simulated_miso({"beams": "zf"}, **arguments | {"link": arguments["link"] | BEAMS})
    assert from_the_call["beams"][20] == together["beams"][20]


def test_a_users_function_gets_the_small_system_and_a_users_beams_are_held():
    system = thp.System(2, 8, 3, 1, 1, 1)
    seen = {}

    def recording(csi):
        seen["channel"] = csi.channel.shape
        return zero_forcing(csi)

    def blind(sweeps):
        seen["sweeps"] = sweeps.channel.shape
        return fixed_beams(system)(sweeps)

    schemes = {"fitted": recording, "blind": thp.Scheme(recording, beams=blind)}
    results = simulated_miso(schemes, system=system, link=LINK | BEAMS, snr_db=15, drops=8, impairments=True)
    assert seen == {"channel": (8, 12, 2, 1, 3), "sweeps": (8, 2, 12, 2, 1, 8)}
    assert results.difference("fitted", "blind", 15).low > 0
    assert results["fitted"][15].means[:2] == (3, False)
    assert next(iter(results["fitted"][15].impairments)) == "analog beams that are held from old sweeps"


def test_held_beams_follow_the_methods_weights():
    system = thp.System(2, 8, 2, 1, 1, 1)
    link = thp.Link(**LINK | BEAMS)
    source = DropSource.of("ray", StudySizes.of(system, None), link, 4, 1, seed=0)
    chunk = source.chunk(range(4), for_tuning=False)
    gains = []
    for weights in ([1, 0.05], [0.05, 1]):
        scheme = thp.Scheme("accelerated", forecaster=None, adapter=None, receiver=None)
        beams = decide(setup_for("weighted", scheme, source, link, (), {"weights": weights}), chunk, 10, {}).beams
        gains.append(beams.whitened(chunk.channel).abs().square().mean((0, 1, 2, 4, 5)))
    assert gains[0][0] > 1.1 * gains[1][0]
    assert gains[1][1] > 1.1 * gains[0][1]


def test_a_sweep_over_the_interval_has_its_best_in_the_middle(tmp_path):
    link = LINK | SWEEP | {"speed_kmh": 10}
    results = simulated(["zf"], link=link, snr_db=20, drops=8, sweep={"interval_ms": [0.05, 0.4, 5]}, out=tmp_path)
    often, sometimes, seldom = (point.delivered.value for point in results["zf"].values())
    assert sometimes > 1.5 * max(often, seldom)
    with (tmp_path / "simulation.csv").open() as file:
        rows = [(float(row["interval_ms"]), float(row["airtime"])) for row in csv.DictReader(file)]
    assert rows == [(interval, pytest.approx(4 / 112 / interval)) for interval in (0.05, 0.4, 5)]


def test_a_scheme_with_its_own_interval_is_flat_in_a_sweep_over_that():
    own = thp.Scheme("zf", link={"interval_ms": 2})
    short, long = simulated_miso([own], link=LINK | SWEEP, snr_db=20, sweep={"interval_ms": [0.5, 8]})["zf"].values()
    assert short == long


def test_a_digital_methods_soundings_are_no_noisier_than_a_hybrid_ones():
    noises = []

    def recording(soundings, ahead):
        noises.append(float(soundings.error_std.max()))
        return soundings[:, -1]

    simulated(["zf", "rzf"], system=replace(SMALL, rx_antennas=8), link=LINK | SWEEP, forecaster=recording, drops=1)
    assert noises == pytest.approx([(2 * 0.1 / 10**-0.7) ** 0.5] * len(noises))


def test_beams_are_held_on_a_users_histories_if_those_are_long_enough():
    link = LINK | BEAMS | {"sweep_interval_ms": 5}
    histories = moving(MISO, 6, range(11))
    assert simulated_miso(["zf"], histories, link=link, snr_db=20)["zf"][20].delivered.value > 2
    with pytest.raises(ValueError, match="need 11 times in each history, but yours have 10"):
        simulated_miso(["zf"], histories[:, 1:], link=link)


@pytest.mark.parametrize("system", [SMALL, UNEQUAL])
def test_a_slot_behind_beams_delivers_bits_and_passes_gradients(system):
    link = thp.Link(**LINK | BEAMS)
    drops = link.draw(thp.Scenario(system, model="ray"), 3, snr_db=12)
    network = thp.Unfolded(system, 3, rx_subband=12)
    slot = thp.Slot(network, link)
    soundings = drops.soundings[:2]
    known = thp.forecast(soundings.with_channel(soundings.channel.requires_grad_()))
    bits = torch.randint(2, (2, 1, system.total_streams, 2 * slot.num_data_symbols))
    llrs = slot(known, drops.channel[:2], bits, qam=4, beams=drops.beams[:2])
    assert thp.ber(llrs, bits).mean() < 0.15
    thp.achievable_rate(llrs, bits).sum().backward()
    assert soundings.channel.grad.abs().sum() > 0
    assert network.layers[0].weights.grad.abs().sum() > 0
    with pytest.raises(ValueError, match="give the `beams`"):
        slot(known, drops.channel[:2], bits)
    sub_connected = thp.Slot(thp.Unfolded(replace(system, connection="interleaved"), 1), link)
    with pytest.raises(ValueError, match="zero elsewhere"):
        sub_connected.design(known, drops.beams[:2])
    soundings, channel = drops
    each_drop = [type(drops)(soundings[drop], channel[drop], drops.beams[drop]) for drop in range(3)]
    for again in (torch.utils.data.default_collate(each_drop), deepcopy(drops)):
        assert torch.equal(again.channel, channel)
        assert torch.equal(again.beams.tx_analog, drops.beams.tx_analog)


@pytest.mark.parametrize(
    ("method", "link", "words"),
    [
        ("zf", {"sounding": "beam"}, "Did you mean 'beams'"),
        ("zf", {"uplink_db": 0}, 'only with sounding="sweep" or "beams"'),
        ("zf", SWEEP | {"sounding_noise": 0}, 'only with sounding="ideal"'),
        (thp.Scheme("zf", link=SWEEP | {"sweeps": 2}), BEAMS, 'only with sounding="beams"'),
        ("zf", SWEEP | {"interval_ms": 0.01, "age_ms": 0}, "none for data"),
        ("linear-digital", BEAMS, "no analog beams to hold"),
        (thp.Scheme("zf", beams=fixed_beams(SMALL)), {}, "holds them"),
        (thp.Scheme("zf", beams=fixed_beams(PAPER)), BEAMS, "T must be"),
        (thp.Scheme("zf", beams=lambda sweeps: [2 * x for x in fixed_beams(SMALL)(sweeps)]), BEAMS, "unit modulus"),
    ],
)
def test_a_sounding_that_cannot_be_taken_is_refused(method, link, words):
    with pytest.raises(ValueError, match=words):
        simulated([method], link=LINK | link, settings=FIXED)


@pytest.mark.usefixtures("roughly_fitted_beams")
def test_a_config_holds_schemes_and_the_flags_change_the_sounding(tmp_path, cli):
    (tmp_path / "held.py").write_text("def last(soundings, ahead):\n    return soundings[:, -1]\n")
    (tmp_path / "link.yaml").write_text(
        "channels: ray\nsystem: {users: 2, tx_antennas: 4, rx_antennas: 1}\ndrops: 2\nsnr_db: 20\n"
        "link: {subcarriers: 12, soundings: 2}\nsettings: {pilots: 16, degree: 0, subband: 12, margin_db: 3}\n"
        "schemes:\n  held: {method: zf, link: {sounding: beams}, forecaster: held.py:last}\n  other: {method: zf}\n"
    )
    flags = ["--methods", "held", "rzf", "--sounding", "sweep", "--sweep", "uplink-db", "0", "--out", tmp_path]
    assert cli("simulate", "--config", tmp_path / "link.yaml", *flags)[0] == 0
    with (tmp_path / "simulation.csv").open() as file:
        rows = [(row["method"], row["sounding"], row["uplink_db"]) for row in csv.DictReader(file)]
    assert rows == [("held", "beams", "0.0"), ("rzf", "sweep", "0.0")]
