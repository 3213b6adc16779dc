"""3GPP's channel models by name."""

import pytest
import torch

import thp_torch as thp
from tests.helpers import SMALL, UNEQUAL, generator

phy = pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("model", ["umi", "uma", "rma"])
def test_drops_are_seeded_fit_any_system_and_leave_other_generators_alone(model):
    scenario, state = thp.Scenario(UNEQUAL, model=model, subcarriers=3), torch.get_rng_state()
    first, again, other = (scenario.sample(2, generator(seed)) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first, again)
    assert not torch.allclose(first, other)
    gains = first.abs().square().mean((1, 4))
    torch.testing.assert_close(gains.sum(-1), torch.tensor([4.0, 3, 2]).expand(2, -1))
    assert (gains > 0).sum(-1).tolist() == [[4, 3, 2]] * 2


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
