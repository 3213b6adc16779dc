"""What a user computes from its pilots: its filter, and how far it can trust its estimates.

`signal` is r = F y for one user, [..., rx_chains, uses], in complex128. Nothing here knows the channel or the design.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.link.encoder import NEVER_FOLDS, fold
from thp_torch.support.linalg import solve
from thp_torch.support.tensors import abs2, diagonal, energy, identity_like

SPARE_USES = 2  # beyond a filter's taps: the least from which the noise variance can be estimated
ROUNDS = 6
LOADING = 1e-13  # of the signal's energy: a padded or dead RF chain gets a tap of zero
LEAST_BIAS, LEAST_VARIANCE = 1e-3, 1e-12
FIRST_STAGE_COUNTS_FOR = 2  # at most, in uses for each stream: its pilots are unlike data, and so bias the filter


class LearnedReceiver(NamedTuple):
    """What one user has learned. Its estimates are rx_digital · r / rx_gain, behind the modulo if there is one."""

    rx_digital: Tensor  # P, [..., streams, rx_chains]
    rx_gain: Tensor  # [..., streams]: the bias of a linear stream; 1 for a folded one
    variance: Tensor  # [..., streams]: an estimate is gain · symbol + noise of this variance
    gain: Tensor


def linear_receiver(signal: Tensor, pilots: Tensor) -> LearnedReceiver:
    """Least squares on the user's own `pilots` [streams, uses]: P = s rᴴ (r rᴴ)⁻¹.

    An MMSE filter with the error m has the bias 1 − m, and so the residual gives both.
    """
    taps = least_squares(signal, pilots)
    least_error = abs2(taps @ signal - pilots).sum(-1) / _freedom(signal)
    bias = (1 - least_error).clamp(min=LEAST_BIAS)
    variance = (_error_on_data(least_error, signal) - (1 - bias).square()).clamp(min=LEAST_VARIANCE) / bias.square()
    return LearnedReceiver(taps, bias, variance, torch.ones_like(bias))


def modulo_receiver(
    signal: Tensor, sequence: Tensor, own: slice, first_uses: int, offset: Tensor, tau: Tensor
) -> LearnedReceiver:
    """The filter of a THP user, by the EM algorithm: the shifts of the second stage's pilots are the hidden values.

    Each round takes the expected target v = pilot + shift under the last filter, and fits the filter to it anew.
    `sequence` [D, uses] holds every stream's pilots, of which `own` are this user's. `tau` [..., streams, 1] is the
    half period of each of its streams. One without a modulo has no shifts, and ends with a linear receiver's bias.
    """
    first, second = signal[..., :first_uses], signal[..., first_uses:]
    sent_first, pilots = offset[..., None, None] * sequence[:, :first_uses], sequence[own, first_uses:]
    taps = _rough_filter(first, sent_first, own)
    weight = min(1.0, FIRST_STAGE_COUNTS_FOR * len(sequence) / first_uses) ** 0.5
    both, first_targets = torch.cat([weight * first, second], -1), weight * sent_first[..., own, :]
    variance = abs2(fold(taps @ second - pilots, tau)).mean(-1) + LEAST_VARIANCE
    for _ in range(ROUNDS):
        targets, doubt = _expected_targets(taps @ second, pilots, variance, tau)
        taps = least_squares(both, torch.cat([first_targets.expand(*targets.shape[:-1], -1), targets], -1))
        errors = taps @ second - targets
        variance = (abs2(errors) + doubt).sum(-1) / _freedom(second) + LEAST_VARIANCE
    # As far as the modulo leaves x like the symbol, a part of the error only shrinks that symbol.
    shrinkage = (errors * pilots.conj()).real.mean(-1).clamp(-1, 0)
    variance = (_error_on_data(variance, second) - shrinkage.square()).clamp(min=LEAST_VARIANCE)
    bias = torch.where(tau[..., 0] < NEVER_FOLDS, 1, (1 + shrinkage).clamp(min=LEAST_BIAS))
    return LearnedReceiver(taps, bias, variance / bias.square(), (1 + shrinkage) / bias)


def least_squares(signal: Tensor, targets: Tensor) -> Tensor:
    """The P that minimises ‖P · signal − targets‖²: [..., n, uses] and [..., m, uses] to [..., m, n]."""
    return solve(signal @ signal.mH, signal @ targets.mH, LOADING * energy(signal)).mH


def _rough_filter(signal: Tensor, sent: Tensor, own: slice) -> Tensor:
    """From the first stage's orthogonal pilots, which show S U⁻¹: the filter that picks the user's own rows of v."""
    seen = signal @ sent.mH / abs2(sent).sum(-1)[..., None, :]
    taps = least_squares(seen, identity_like(seen.mH @ seen)[own])
    return taps / diagonal(taps @ seen[..., own]).clamp(min=LEAST_BIAS)[..., None]  # the modulo needs a gain of 1


def _expected_targets(estimates: Tensor, pilots: Tensor, variance: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of v, over the three nearest shifts on each axis, in Gaussian noise."""
    periods = torch.arange(-1, 2, dtype=variance.dtype, device=variance.device).view(3, *[1] * (estimates.ndim + 1))
    errors = torch.view_as_real(fold(estimates - pilots, tau)) + 2 * tau[..., None] * periods
    weights = (-errors.square() / variance[..., None, None]).softmax(0)
    mean = (weights * errors).sum(0)
    return estimates - torch.view_as_complex(mean), (weights * (errors - mean).square()).sum((0, -1))


def _freedom(signal: Tensor) -> Tensor:
    """[..., 1]: the uses, less the taps that were fitted to them."""
    return signal.shape[-1] - (signal != 0).any(-1).sum(-1, keepdim=True).to(signal.real.dtype)


def _error_on_data(least_error: Tensor, signal: Tensor) -> Tensor:
    """A filter of R taps, fitted on n uses, has n / (n − R) times the best filter's error on new symbols."""
    return least_error * (signal.shape[-1] / _freedom(signal))
