"""Few-bit phases, searched on their grid."""

import itertools
from dataclasses import replace

import pytest
import torch

import thp_torch as thp
from tests.helpers import (
    PAPER,
    SMALL,
    UNEQUAL,
    assert_feasible,
    channels,
    make_csi,
    quick,
    sum_mse,
)
from tests.solvers.test_objectives import cost
from thp_torch import blocks
from thp_torch.blocks.objective import Objective
from thp_torch.blocks.search import search_sweep


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("exponent", [0, 1, 4])
def test_the_low_rank_updates_decide_as_a_new_solve_for_each_trial_would(exponent, feedback):
    problem = blocks.Problem.of(SMALL, make_csi(SMALL, (), 15), feedback=feedback, objective=Objective(exponent))
    state = thp.Iteration().begin(problem, "paper").state
    state = replace(state, tx_analog=torch.randn_like(state.tx_analog).sgn(), rx_analog=state.rx_analog.conj().clone())
    expected = state

    def score(state):
        return blocks.solve(problem, blocks.Iterate(state)).state.score

    places = [("tx_analog", (0, 0, i, j)) for j, i in itertools.product(range(4), range(6))]
    places += [("rx_analog", (0, 0, *at)) for at in itertools.product(range(2), range(2), range(3))]
    for (name, at), turn in itertools.product(places, (1j, -1j)):
        trial = replace(expected, **{name: getattr(expected, name).clone()})
        getattr(trial, name)[at] *= turn
        expected = trial if score(trial) < score(expected) * (1 - 1e-9) else expected
    found = search_sweep(problem, state, 2, 0.0, 1)
    torch.testing.assert_close((found.tx_analog, found.rx_analog), (expected.tx_analog, expected.rx_analog))
    assert score(found) < 0.9 * score(state)


@pytest.mark.parametrize("wideband", [False, True])
@pytest.mark.parametrize("objective", ["mse", "rate", "fair"])
@pytest.mark.parametrize(("name", "bits"), [("unfolded", 1), ("linear-accelerated", 2)])
def test_the_search_is_on_the_grid_and_never_worse_than_rounding(name, bits, objective, wideband):
    csi = thp.CSI.from_snr(channels(UNEQUAL, (4, 9) if wideband else 4), 15, 0.1, wideband=wideband)
    method = quick(name, UNEQUAL, objective=objective)
    searched, rounded = (thp.QuantizedPhases(method, bits, sweeps=sweeps)(csi) for sweeps in (None, 0))
    assert_feasible(searched, UNEQUAL, csi)
    assert (searched.tx_analog**2**bits - 1).abs().max() < 1e-12
    gains = torch.stack([cost(objective, rounded[k], csi[k]) - cost(objective, searched[k], csi[k]) for k in range(4)])
    assert gains.min() >= 0 < gains.max()


@pytest.mark.parametrize("wideband", [False, True])
@pytest.mark.parametrize(("name", "objective"), [("unfolded", "mse"), ("linear-accelerated", "rate")])
def test_the_kernel_finds_the_same_phases(name, objective, wideband):
    csi = thp.CSI.from_snr(channels(SMALL, (2, 9)), 15, 0.1, wideband=wideband)
    method = thp.QuantizedPhases(quick(name, SMALL, objective=objective), 2, 4, sweeps=4)
    found, expected = (method(csi.with_hints(engine=engine), weights=[2, 1]) for engine in ("compiled", "torch"))
    torch.testing.assert_close((found.tx_analog, thp.mse(found, csi)), (expected.tx_analog, thp.mse(expected, csi)))


def test_one_bit_loses_under_three_and_a_half_decibels():
    csi, network = make_csi(PAPER, 32), quick("unfolded", PAPER)
    assert 10 * (sum_mse(thp.QuantizedPhases(network, 1), csi).mean() / sum_mse(network, csi).mean()).log10() < 3.5
