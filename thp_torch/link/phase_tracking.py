"""Tracking a common phase error from known pilots in each OFDM symbol, as with NR's PT-RS.

The pilots are encoded as data is, so a folded stream's pilot arrives as v = pilot + shift. The user finds the shift by
the modulo. A large v suffers most from a phase rotation, and also shows it best.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thp_torch.link.encoder import NEVER_FOLDS, fold
from thp_torch.link.estimation import LOCKED_VARIANCE
from thp_torch.support.tensors import abs2

ROUNDS = 2  # the second finds the shifts again, with the first one's phases taken out
TRIED_PHASES = np.linspace(-4, 4, 33)  # in standard deviations of the prior
DRIFT_STD = 0.05  # in radians at the slot's ends: the presumed size of a Doppler shift's rotation


class PhasePilots(NamedTuple):
    """What one user has of its pilots. All but `symbols` are [batch, pilots, streams]."""

    estimates: Tensor  # behind the user's filter, and before the modulo
    expected: Tensor  # the known pilots, times the filter's gain; zero for a stream that is off
    variance: Tensor  # of the noise in the estimates
    tau: Tensor  # the half period of the modulo
    symbols: Tensor  # [pilots]: the OFDM symbol of each


class Phases(NamedTuple):
    """The posterior of each OFDM symbol's phase, in radians. Both are [batch, symbols]."""

    mean: Tensor
    variance: Tensor


def phase_covariance(phase_std: float, pilot_shares: Tensor, drifts: bool) -> Tensor:
    """[symbols, symbols]: the prior of the phases, relative to the one that the user's filter has learned.

    The filter learns the mean phase of its own pilots, of which `pilot_shares` [symbols] lie in each OFDM symbol. With
    `drifts`, the phases may also rise steadily over the slot.
    """
    symbols = len(pilot_shares)
    relative = torch.eye(symbols).to(pilot_shares) - pilot_shares
    covariance = phase_std**2 * relative @ relative.mT
    if not drifts:
        return covariance
    drift = DRIFT_STD * relative @ torch.linspace(-1, 1, symbols).to(relative)
    return covariance + drift[:, None] * drift


def tracked_phases(pilots: PhasePilots, prior: Tensor) -> Phases:
    """The linear MMSE estimate of the phases θ with the `prior` covariance C.

    A small θ turns v into v + jθv. In noise of the variance σ², a symbol's pilots thus hold the Fisher information
    J = 2 Σ |v|² / σ² on its phase, and give the score b = 2 Σ Im(estimate · v*) / σ². The posterior has the covariance
    (I + CJ)⁻¹ C, and its mean is that covariance times b. The shifts in v are first found by a search.
    """
    is_reliable = (pilots.tau >= NEVER_FOLDS) | (pilots.variance < LOCKED_VARIANCE)  # else the shifts are unknown
    weights = 2 * (is_reliable & (pilots.expected != 0)) / pilots.variance
    identity = torch.eye(len(prior)).to(prior)
    is_in_symbol = identity[pilots.symbols]

    def sum_in_each_symbol(values: Tensor) -> Tensor:
        return (weights * values).sum(-1) @ is_in_symbol

    mean = _likeliest_phases(pilots, weights, is_in_symbol, prior)
    for _ in range(ROUNDS):
        corrected = pilots.estimates * torch.exp(-1j * mean[:, pilots.symbols, None])
        targets = corrected - fold(corrected - pilots.expected, pilots.tau)
        information = sum_in_each_symbol(abs2(targets))
        score = sum_in_each_symbol((corrected * targets.conj()).imag) + information * mean
        covariance = torch.linalg.solve(identity + prior * information[:, None], prior.expand(len(mean), -1, -1))
        mean = (covariance @ score[..., None])[..., 0]
    return Phases(mean, covariance.diagonal(0, -2, -1).clamp(min=0))


@torch.no_grad()
def _likeliest_phases(pilots: PhasePilots, weights: Tensor, is_in_symbol: Tensor, prior: Tensor) -> Tensor:
    """[batch, symbols]: of a grid, each symbol's phase with the highest posterior.

    Under strong feedback a small rotation moves v by more than half a period, and the nearest shift is the wrong one.
    """
    deviations = prior.new_tensor(TRIED_PHASES)[:, None, None]
    phases = deviations * prior.diagonal().sqrt()  # [trials, 1, symbols]
    corrected = pilots.estimates * torch.exp(-1j * phases[..., pilots.symbols, None])
    squared_errors = (weights * abs2(fold(corrected - pilots.expected, pilots.tau))).sum(-1) @ is_in_symbol
    best = (squared_errors + deviations.square()).argmin(0, keepdim=True)
    return phases.expand_as(squared_errors).gather(0, best)[0]
