"""From noisy past soundings to the channel at a later time.

A path's Doppler shift depends on the angle at which it reaches the user. So the signals at a user's antennas follow one
linear recursion in time, whichever transmit antenna or subcarrier they come from, and all of those are examples to fit
it on. Each user is forecast alone, and nothing is trained beforehand.

In this file a history is [..., times, subcarriers, rx, tx], with the users among the leading axes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.autoregression import Prediction, blended, predictions
from thp_torch.csi import CSI
from thp_torch.support.checks import check_count
from thp_torch.support.linalg import TINY, leading_eigenvectors, root
from thp_torch.support.tensors import abs2

MOST_SOUNDINGS = 32  # older ones add little, as the paths themselves change
MOST_STEPS = 1000
LEAST_NOISE = 1e-6  # of the channel's power: keeps the fit well posed on exact soundings
SIGNIFICANT = 2.0  # standard deviations by which a history must vary more than its noise, to count as moving
DOUBT_OF_MEAN = 10.0  # a stale mean costs a precoder more than white noise of the same power


def forecast(soundings: CSI, ahead: int = 1) -> CSI:
    r"""The CSI at a later time, from evenly spaced soundings. Its `error_std` is the expected miss. Differentiable.

    The soundings are first denoised. Then autoregressive models of several orders are fitted to each user,

    .. math::

        H(t) = A_1 H(t - 1) + \cdots + A_L H(t - L) ,

    with matrices A [rx, rx], and run forward. Their forecasts are averaged by how well each predicts examples that it
    was not fitted on. What
    cannot be predicted is left out of the channel and counted in `error_std`, so a robust design allows for it.

    Args:
        soundings: a CSI of batch [..., times], oldest first, or [..., times, subcarriers] if wideband. Its `error_std`
            is the noise of each sounding. There must be at least two, and the last 32 are used.
        ahead: how many intervals after the last sounding. 0 only denoises that one.

    Returns:
        A CSI of batch [...], or [..., subcarriers], with the power and noise of the last sounding.

    >>> import thp_torch as thp
    >>> from thp_torch import ClusteredChannel, System
    >>> rays = ClusteredChannel(System()).sample_rays(5).over_time(8, interval=2e-3, doppler_hz=80)
    >>> thp.forecast(thp.CSI.from_snr(rays.channel(), snr_db=10), ahead=1).channel.shape
    torch.Size([5, 4, 8, 32])
    """
    _check_soundings(soundings)
    ahead = check_count("ahead", ahead, least=0, most=MOST_STEPS)
    recent, last = soundings[..., -MOST_SOUNDINGS:].to(torch.complex128), soundings[..., -1]
    channel, variance = recent.channel, recent.error_std.square()
    if not soundings.wideband:
        channel, variance = channel.unsqueeze(-4), variance.unsqueeze(-2)
    later, miss = _forecast_users(channel.movedim(-3, -5), variance.mean((-3, -2)), ahead)
    channel = later.movedim(-4, -3).reshape(last.channel.shape).to(last.channel.dtype)
    error_std = root(miss)[..., None, :] if soundings.wideband else root(miss)
    return CSI(channel, last.power, last.noise_std, error_std.expand_as(last.error_std), wideband=last.wideband)


def _check_soundings(soundings: CSI) -> None:
    if not isinstance(soundings, CSI):
        raise TypeError(
            f"Expected a CSI, but got {type(soundings).__name__}. Use CSI.from_snr(history, snr_db, error_std)."
        )
    if not soundings.sample_shape or soundings.sample_shape[-1] < 2:
        axes = "times, subcarriers" if soundings.wideband else "times"
        raise ValueError(
            f"A forecast needs at least two soundings, as [..., {axes}, users, rx, tx], but the channel has shape "
            f"{list(soundings.channel.shape)}."
        )


def _forecast_users(history: Tensor, noise: Tensor, ahead: int) -> Prediction:
    """The channel [..., subcarriers, rx, tx] and its mean squared miss [...], from each user's noise variance [...]."""
    # Null subcarriers and the padded rows of a small user are zeros, and must not count in any mean.
    is_live = (history != 0).any(-1).any(-3)
    live_rows, live_subcarriers = (count.clamp(min=1) for count in (is_live.sum((-2, -1)), is_live.any(-1).sum(-1)))
    times, columns = history.shape[-4], history.shape[-1]
    power = abs2(history).sum((-4, -3, -2, -1)) / (times * live_rows * columns) + TINY
    history, noise = history * power.rsqrt()[..., None, None, None, None], noise / power + LEAST_NOISE
    clean = _denoised(history, noise, live_rows, live_subcarriers)
    if ahead:
        moving = predictions(clean.coefficients, noise, clean.noise_left, ahead)
        channel, squared_miss = blended(moving.forecasts, moving.scores)
        miss = squared_miss / (live_rows * columns) + clean.subspace_miss
    else:
        channel, miss = clean.coefficients[..., -1, :, :, :], clean.subspace_miss + noise * clean.share_kept
    channel = clean.rx_basis[..., None, :, :] @ channel @ clean.tx_basis.mH[..., None, :, :]
    fitted, (still, moved) = (
        Prediction(channel, miss.clamp(max=1)),
        _if_still(history, noise, live_rows * columns, ahead),
    )
    channel, miss = blended([fitted, still], [fitted.miss, still.miss * (1 + DOUBT_OF_MEAN * moved / noise)])
    return Prediction(channel * power.sqrt()[..., None, None, None] * is_live[..., None], miss * power)


class _Denoised(NamedTuple):
    """A history in the eigenvectors of its two covariances: H = rx_basis · coefficients · tx_basisᴴ."""

    coefficients: Tensor  # shaped like the history
    rx_basis: Tensor
    tx_basis: Tensor
    share_kept: Tensor  # [...]: of the noise's power
    noise_left: Tensor  # [..., tx]: the noise's energy in each column, over the rows and subcarriers of one sounding
    subspace_miss: Tensor  # [...]: the mean squared error that comes from taking the bases from noisy data


def _denoised(history: Tensor, noise: Tensor, live_rows: Tensor, live_subcarriers: Tensor) -> _Denoised:
    """Shrink each coefficient by 1 − σ² / (its mean power), and drop the columns that hold only noise."""
    times, _, rows, columns = history.shape[-4:]
    by_row, by_column = history.movedim(-2, -4).flatten(-3), history.flatten(-4, -2)
    rx_basis = leading_eigenvectors(by_row @ by_row.mH, rows)
    tx_basis = leading_eigenvectors(by_column.mH @ by_column, columns)
    coefficients = rx_basis.mH[..., None, None, :, :] @ (by_column @ tx_basis).view_as(history)
    energies, variance, examples = abs2(coefficients).sum((-4, -3)) + TINY, noise[..., None, None], times * live_rows
    wiener = (1 - variance * (times * live_subcarriers)[..., None, None] / energies).clamp(min=0)
    # By the Marchenko-Pastur law, noise alone gives a column up to this energy.
    edge = variance * (examples.double().sqrt() + columns**0.5).square()[..., None, None]
    is_signal = (1 - (edge / energies.sum(-2, keepdim=True)).square()).clamp(min=0)
    # With few examples the bases hold much of the noise, and shrinking would mix older soundings into the last one.
    trust = (examples / columns).clamp(max=1)[..., None, None]
    factor = wiener * root(is_signal)
    shrinkage = torch.where(factor > 0, factor.clamp(min=TINY) ** trust, 0)
    kept = shrinkage.square().sum(-2) * live_subcarriers[..., None]
    return _Denoised(
        coefficients * shrinkage[..., None, None, :, :],
        rx_basis,
        tx_basis,
        share_kept=kept.sum(-1) / (live_rows * columns),
        noise_left=noise[..., None] * kept,
        subspace_miss=noise * is_signal.sum((-2, -1)) / examples,
    )


def _if_still(history: Tensor, noise: Tensor, entries: Tensor, ahead: int) -> tuple[Prediction, Tensor]:
    """The mean of the soundings, and how much they vary beyond their noise. Its miss takes that for a steady drift."""
    times, mean = history.shape[-4], history.mean(-4)
    spread = abs2(history - mean.unsqueeze(-4)).sum((-4, -3, -2, -1)) / (entries * (times - 1))
    moved = (spread - noise * (1 + SIGNIFICANT * (entries * (times - 1)).double().rsqrt())).clamp(min=0)
    drift_per_step = 12 * moved / (times * (times + 1))
    return Prediction(mean, noise / times + drift_per_step * ((times - 1) / 2 + ahead) ** 2), moved
