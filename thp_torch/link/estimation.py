"""What a user computes from its pilots: its filter, and how far it can trust its estimates.

`signal` is r = F y for one user, [..., rx_chains, uses], in complex128. Nothing here knows the channel or the design.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thp_torch.link.encoder import NEVER_FOLDS, fold
from thp_torch.support.export import is_exporting, possibly_anywhere
from thp_torch.support.linalg import cholesky, solve
from thp_torch.support.modules import is_transformed
from thp_torch.support.tensors import abs2, diagonal, energy, identity_like, take_rows

SPARE_USES = 2  # the pilots needed beyond a filter's taps, to estimate the noise variance
SPARE_USES_ALONE = 12  # likewise for a fit to the second stage alone, which on fewer may look good by chance
EM_ROUNDS = 6
LOADING = 1e-13  # of the signal's energy: a padded or dead RF chain gets a tap of zero
LEAST_BIAS = 1e-3
LEAST_VARIANCE = 1e-12
FIRST_STAGE_COUNTS_FOR = 2  # pilots for each stream, at most: the first stage is unlike data, and biases the filter
CLEARLY_BETTER = 1.5  # a ratio of SINRs; a fit to fewer pilots looks somewhat better than it is
LOCKED_VARIANCE = 0.25  # below it, a stream's shifts were found
LOST_VARIANCE = 0.35  # above it, they perhaps were not
TRIED_FEEDBACK = np.arange(-3, 3.1, 0.25)  # for the real and the imaginary part of an entry of U
TRIAL_USES = 48  # the pilots on which each of those is tried
MOST_SLOPE = 0.5  # in radians for each subcarrier; a delay of NR's whole cyclic prefix gives 0.44
SLOPE_SEARCHES = 3  # each on a finer grid around the last one's best slope
FINE_STEPS = 8  # of a finer grid, on each side of that slope
CLEAR_SLOPE = 12.0  # a slope is used if it lowers the fit's squared error by this many times that of one pilot
MOST_OFFSET_DB = 1.0
LEAST_OFFSET_DB = -27.0
TRIED_OFFSETS_DB = np.arange(LEAST_OFFSET_DB, MOST_OFFSET_DB + 1)


class LearnedReceiver(NamedTuple):
    """What one user has learned. Its estimates are rx_digital · r / rx_gain, behind the modulo if there is one."""

    rx_digital: Tensor  # P, [..., streams, rx_chains]
    rx_gain: Tensor  # [..., streams]: the bias of a linear stream; 1 for a folded one
    variance: Tensor  # [..., streams]: an estimate is gain · symbol + noise of this variance
    gain: Tensor

    def where(self, condition: Tensor, other: "LearnedReceiver") -> "LearnedReceiver":
        """This receiver for the streams [..., streams] at which `condition` holds, and `other` for the rest."""
        return LearnedReceiver(
            rx_digital=self.rx_digital.where(condition[..., None], other.rx_digital),
            rx_gain=self.rx_gain.where(condition, other.rx_gain),
            variance=self.variance.where(condition, other.variance),
            gain=self.gain.where(condition, other.gain),
        )


def linear_receiver(signal: Tensor, pilots: Tensor) -> LearnedReceiver:
    """Least squares on the user's own `pilots` [streams, uses]: P = s rᴴ (r rᴴ)⁻¹.

    An MMSE filter with the error m has the bias 1 − m, so the fit's residual gives the bias as well as the variance.
    """
    taps = least_squares(signal, pilots)
    least_error = abs2(taps @ signal - pilots).sum(-1) / _freedom(signal)
    bias = (1 - least_error).clamp(min=LEAST_BIAS)
    error_of_bias = (1 - bias).square()
    variance = (_error_on_data(least_error, signal) - error_of_bias).clamp(min=LEAST_VARIANCE)
    return LearnedReceiver(taps, rx_gain=bias, variance=variance / bias.square(), gain=torch.ones_like(bias))


def modulo_receiver(
    signal: Tensor, sequence: Tensor, own: slice, first_uses: int, offset: Tensor, tau: Tensor
) -> LearnedReceiver:
    """The filter of a THP user who is told the `offset` of the first stage.

    `sequence` [D, uses] holds every stream's pilots, of which `own` are this user's. `tau` [..., streams, 1] is the
    half period of each of its streams.
    """
    first = signal[..., :first_uses]
    second = signal[..., first_uses:]
    sent_first = offset[..., None, None] * sequence[:, :first_uses]
    pilots = sequence[own, first_uses:]
    weight = min(1.0, FIRST_STAGE_COUNTS_FOR * len(sequence) / first_uses) ** 0.5
    with torch.no_grad():
        rough = _rough_filter(first, sent_first, own)
        predicted = (rough @ second)[..., None, :]  # one trial, since the offset is known
        targets, _ = _sequential_targets(first @ first.mH, second, predicted, pilots, tau)
    first_targets = weight * sent_first[..., own, :]
    return _better_filter(second, targets[..., 0, :], pilots, tau, weight * first, first_targets)


def blind_modulo_receiver(
    signal: Tensor, pilots: Tensor, first_uses: int, tau: Tensor, prior: Tensor | float = 0.0
) -> LearnedReceiver:
    """The filter of a THP user who knows only its own `pilots` [..., streams, uses], and not the offset.

    The first stage gives the filter up to that factor. The user tries a grid of offsets, and keeps the one whose filter
    has the least squared error over all pilots. A stream that is off has pilots of zero.

    `prior` [..., taps, taps] is added to the first stage's Gram matrix, for taps that are known to be small.
    """
    first = signal[..., :first_uses]
    second = signal[..., first_uses:]
    first_pilots = pilots[..., :first_uses]
    pilots = pilots[..., first_uses:]
    with torch.no_grad():
        gram = first @ first.mH + prior
        offsets = 10 ** (tau.new_tensor(TRIED_OFFSETS_DB) / 20)
        rough = solve(gram, first @ first_pilots.mH, LOADING * energy(first)).mH
        first_residual = first_pilots - rough @ first
        first_error = (first_residual * first_pilots.conj()).real.sum(-1, keepdim=True)  # at an offset of 1
        predicted = offsets[:, None] * (rough @ second)[..., None, :]
        targets, second_error = _sequential_targets(gram, second, predicted, pilots, tau)
        total_error = offsets.square() * first_error + second_error
        best = total_error.argmin(-1, keepdim=True)
    targets = take_rows(targets, best)[..., 0, :]
    return _better_filter(second, targets, pilots, tau, first, offsets[best] * first_pilots)


def _sequential_targets(
    gram: Tensor, second: Tensor, predicted: Tensor, pilots: Tensor, tau: Tensor
) -> tuple[Tensor, Tensor]:
    """The second stage's targets v = pilot + shift, found one at a time by recursive least squares.

    Under strong feedback v is many periods wide, and the first stage's filter gets most shifts wrong. So the pilot with
    the most certain prediction is taken first, and each shift that is found sharpens the filter for the rest.

    `gram` is the first stage's rrᴴ, and `predicted` [..., streams, trials, uses] is v by that stage alone. Returns the
    targets, shaped alike, and the squared error that they add to the fit, [..., streams, trials].
    """
    loading = LOADING * diagonal(gram).sum(-1)
    covariance = (second.mH @ solve(gram, second, loading)).mT  # of the predictions, in units of the noise
    order = diagonal(covariance).argsort(-1)
    sorted_covariance = take_rows(take_rows(covariance, order).mT, order).mT
    factor = cholesky(sorted_covariance, 1.0)[..., None, None, :, :]
    places = order[..., None, None, :].expand_as(predicted)
    targets = predicted.gather(-1, places)
    pilots = pilots[..., None, :].expand_as(predicted).gather(-1, places)
    errors = torch.zeros_like(targets[..., 0].real)
    for use in range(targets.shape[-1]):
        innovation = fold(pilots[..., use] - targets[..., use], tau) / factor[..., use, use]
        targets[..., use:] += innovation[..., None] * factor[..., use:, use]
        errors += abs2(innovation)
    return targets.scatter(-1, places, targets), errors


def _better_filter(
    second: Tensor, targets: Tensor, pilots: Tensor, tau: Tensor, first: Tensor, first_targets: Tensor
) -> LearnedReceiver:
    """Each stream's filter from both stages, or from the second alone where that is clearly the better.

    The first stage misleads a weak user. U⁻¹ makes the later streams many times stronger than in the data, and what
    leaks from them then drowns that user's pilots. But a weak user is encoded early. Its first stream has no shifts,
    and the shifts of its second stream follow from the first stream.
    """

    def from_second_stage(guess: Tensor) -> LearnedReceiver:
        return _refined(second, guess, pilots, tau, first[..., :0], first_targets[..., :0])

    pilots = pilots.expand_as(targets)
    found = _refined(second, targets, pilots, tau, first, first_targets)
    if second.shape[-1] < second.shape[-2] + SPARE_USES_ALONE:
        return found
    found = _clearly_better(from_second_stage(pilots), found)
    variance = found.variance.detach()
    has_locked_stream = variance.amin(-1) < LOCKED_VARIANCE
    has_lost_stream = variance.amax(-1) > LOST_VARIANCE
    has_modulo = (tau < NEVER_FOLDS).any((-2, -1))
    is_partly_lost = has_locked_stream & has_lost_stream & has_modulo
    is_under_vmap = is_transformed() and not is_exporting()
    if is_under_vmap or not possibly_anywhere(is_partly_lost):
        return found
    guess = pilots.detach().clone()
    tau = tau.expand(*pilots.shape[:-1], 1)
    clearest = variance.argmin(-1, keepdim=True)
    locked_stream = take_rows(found.rx_digital @ second, clearest).detach()
    inputs = (second.detach(), locked_stream, guess, tau)
    if is_exporting():
        guess = _targets_behind(*inputs).where(is_partly_lost[..., None, None], guess)
    else:  # the search is slow, and few users need it
        guess[is_partly_lost] = _targets_behind(*(each[is_partly_lost] for each in inputs))
    return _clearly_better(from_second_stage(guess), found)


def _clearly_better(new: LearnedReceiver, old: LearnedReceiver) -> LearnedReceiver:
    """`new` for the streams whose SINR it clearly raises, and `old` for the rest."""
    # The SINR is gain² / variance. The comparison is multiplied out, since a gain may be zero.
    is_better = CLEARLY_BETTER * new.variance * old.gain.square() < old.variance * new.gain.square()
    return new.where(is_better, old)


def _targets_behind(signal: Tensor, earlier: Tensor, pilots: Tensor, tau: Tensor) -> Tensor:
    """The targets v = u · x + mod(pilot − u · x) of streams whose feedback comes from one `earlier` stream x.

    The feedback weight u is unknown. Of a grid of values, the one whose targets a filter fits best is kept. Shapes:
    `signal` [..., taps, uses], `earlier` [..., 1, uses] and `pilots` [..., streams, uses] to [..., streams, uses].
    """
    grid = tau.new_tensor(TRIED_FEEDBACK)
    weights = torch.complex(*torch.meshgrid(grid, grid, indexing="ij")).flatten()
    stride = max(1, signal.shape[-1] // TRIAL_USES)
    trial_signal = signal[..., ::stride]
    trial_feedback = weights[:, None] * earlier[..., None, ::stride]
    trial_targets = trial_feedback + fold(pilots[..., None, ::stride] - trial_feedback, tau[..., None])
    trial_targets = trial_targets.flatten(-3, -2)  # [..., streams · weights, uses]

    taps = least_squares(trial_signal, trial_targets)
    errors = abs2(taps @ trial_signal - trial_targets).sum(-1)
    best = errors.unflatten(-1, (-1, len(weights))).argmin(-1)
    feedback = weights[best][..., None] * earlier
    return feedback + fold(pilots - feedback, tau)


def _refined(
    second: Tensor, targets: Tensor, pilots: Tensor, tau: Tensor, first: Tensor, first_targets: Tensor
) -> LearnedReceiver:
    """The filter for both stages' targets, by the EM algorithm, in which the second stage's shifts are hidden.

    Each round takes the expected target v = pilot + shift under the last filter, and fits the filter to it anew. A
    stream without a modulo has no shifts, and ends with a linear receiver's bias.
    """
    both = torch.cat([first, second], -1)
    first_targets = first_targets.expand(*targets.shape[:-1], -1)
    targets = pilots + (targets - pilots).detach()  # the shifts are constants, but the pilots may be learned
    target_variance = torch.zeros_like(targets.real)
    for remaining in reversed(range(EM_ROUNDS)):
        taps = least_squares(both, torch.cat([first_targets, targets], -1))
        estimates = taps @ second
        errors = estimates - targets
        variance = (abs2(errors) + target_variance).sum(-1) / _freedom(second) + LEAST_VARIANCE
        if remaining:
            targets, target_variance = _expected_targets(estimates, pilots, variance, tau)
    # An MMSE filter shrinks x, and x is correlated with the symbol. That part of the error is a gain, and no noise.
    shrinkage = (errors * pilots.conj()).real.mean(-1).clamp(-1, 0)
    variance = (_error_on_data(variance, second) - shrinkage.square()).clamp(min=LEAST_VARIANCE)
    gain = 1 + shrinkage
    is_folded = tau[..., 0] < NEVER_FOLDS
    bias = torch.where(is_folded, 1, gain.clamp(min=LEAST_BIAS))
    return LearnedReceiver(taps, rx_gain=bias, variance=variance / bias.square(), gain=gain / bias)


def common_slope(signal: Tensor, pilots: Tensor, subcarriers: Tensor) -> Tensor:
    """[batch]: the phase rotation from one subcarrier to the next, in radians, which a user's delay causes.

    It is the slope without which one filter for each group fits the pilots best; 0 unless that fit is clearly better.
    Shapes: `signal` [batch, groups, rx_chains, uses], `pilots` [batch, groups, streams, uses] with no shifts, and each
    pilot's `subcarriers` [groups, uses]. A use at which both are zero does not count.
    """
    factor = cholesky(signal @ signal.mH, LOADING * energy(signal))
    basis = torch.linalg.solve_triangular(factor, signal, upper=False)  # orthonormal rows that span the signal's
    products = (basis[:, :, :, None] * pilots[:, :, None].conj()).flatten(2, 3)
    pilot_energy = energy(pilots).sum(-1)

    def residuals(slopes: Tensor) -> Tensor:
        """[batch, trials]: the energy of the pilots outside that span, once each of `slopes` is taken out."""
        rotations = torch.exp(-1j * subcarriers[..., None] * slopes[:, None, None])
        return pilot_energy[:, None] - abs2(products @ rotations).sum((1, 2))

    group_widths = subcarriers.amax(-1) - subcarriers.amin(-1)
    widest = float(group_widths.max().clamp(min=1))
    best = torch.zeros_like(pilot_energy)
    reach = MOST_SLOPE
    steps = math.ceil(2 * MOST_SLOPE * widest)  # one step rotates the far end of a group by half a radian
    for _ in range(SLOPE_SEARCHES):
        slopes = best[:, None] + torch.linspace(-reach, reach, 2 * steps + 1).to(best)
        best = slopes.gather(-1, residuals(slopes).argmin(-1, keepdim=True))[:, 0]
        reach = reach / steps
        steps = FINE_STEPS

    best_and_zero = torch.stack([best, torch.zeros_like(best)], -1)
    with_slope, without_slope = residuals(best_and_zero).unbind(-1)
    taps = signal.shape[-2]
    freedom = ((pilots != 0).sum(-1) - taps).clamp(min=0).sum((1, 2))
    is_clear = (without_slope - with_slope) * freedom > CLEAR_SLOPE * with_slope.clamp(min=LEAST_VARIANCE)
    return best.where(is_clear, 0)


def least_squares(signal: Tensor, targets: Tensor) -> Tensor:
    """The P that minimises ‖P · signal − targets‖²: [..., n, uses] and [..., m, uses] to [..., m, n]."""
    return solve(signal @ signal.mH, signal @ targets.mH, LOADING * energy(signal)).mH


def _rough_filter(signal: Tensor, sent: Tensor, own: slice) -> Tensor:
    """From the first stage's orthogonal pilots, which show S U⁻¹: the filter that picks the user's own rows of v."""
    seen = signal @ sent.mH / abs2(sent).sum(-1)[..., None, :]
    taps = least_squares(seen, identity_like(seen.mH @ seen)[own])
    gain = diagonal(taps @ seen[..., own]).clamp(min=LEAST_BIAS)
    return taps / gain[..., None]  # the modulo needs a gain of 1


def _expected_targets(estimates: Tensor, pilots: Tensor, variance: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of v, over the three nearest shifts on each axis, in Gaussian noise."""
    nearest_error = torch.view_as_real(fold(estimates - pilots, tau))
    shifts = torch.arange(-1, 2, dtype=variance.dtype, device=variance.device).view(-1, *[1] * nearest_error.ndim)
    errors = nearest_error + 2 * tau[..., None] * shifts
    posterior = (-errors.square() / variance[..., None, None]).softmax(0)
    mean_error = (posterior * errors).sum(0)
    target_variance = (posterior * (errors - mean_error).square()).sum((0, -1))
    return estimates - torch.view_as_complex(mean_error), target_variance


def _freedom(signal: Tensor) -> Tensor:
    """[..., 1]: the degrees of freedom, which are the pilots less the taps that were fitted."""
    live_taps = (signal != 0).any(-1).sum(-1, keepdim=True)
    return signal.shape[-1] - live_taps.to(signal.real.dtype)


def _error_on_data(least_error: Tensor, signal: Tensor) -> Tensor:
    """A filter of R taps, fitted on n uses, has n / (n − R) times the best filter's error on new symbols."""
    return least_error * (signal.shape[-1] / _freedom(signal))
