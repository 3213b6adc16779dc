"""The dirty-paper sum capacity, which no precoder exceeds.

By duality it is the maximum of log det(I + Σ H_mᴴ Q_m H_m) over uplink covariances with Σ tr Q_m = 1. The method is
from "Sum Power Iterative Water-Filling for Multi-Antenna Gaussian Broadcast Channels" by Jindal, Rhee, Vishwanath,
Jafar and Goldsmith, with a line search in place of their fixed averaging.
"""

import math
import warnings

import torch
from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.support.checks import check_number
from thp_torch.support.export import refuse_export
from thp_torch.support.linalg import cholesky, water_fill
from thp_torch.support.tensors import diagonal, identity_like

MOST_ITERATIONS = 2000
LEAST_GAP = 1e-12  # in nats; lets a channel of zeros stop
STEPS = [0.5**k for k in range(11)]  # the step lengths that the line search tries


def sum_capacity(csi: CSI, tolerance: float = 1e-4) -> Tensor:
    r"""The sum capacity in bit/s/Hz, [...], for a fully digital base station and any number of streams.

    It is what dirty-paper coding reaches, and is found by iterative water-filling in the dual uplink:

    .. math::

        C = \max_{\sum_m \operatorname{tr} Q_m \le P_t} \log_2 \det \Big(I + \sum_m H_m^H Q_m H_m / \sigma_m^2\Big)

    A sample stops once its duality gap is below `tolerance` times its value. The result includes the gap, and so is
    never below the capacity. The CSI error counts as noise, as in `rate`, and each subcarrier has its own budget.
    Padded rows of the channel must be zero.

    >>> import torch
    >>> import thp_torch as thp
    >>> round(thp.sum_capacity(thp.CSI(torch.eye(2, dtype=torch.complex128)[:, None], power=6)).item(), 3)
    4.0
    """
    if not isinstance(csi, CSI):
        raise TypeError(f"Expected a CSI, but got {type(csi).__name__}. Use CSI.from_snr(channel, snr_db).")
    refuse_export("sum_capacity", "it iterates until it converges. Call it outside the module.")
    check_number("tolerance", tolerance, 0, strict=True)
    exact = csi.to(torch.complex128)
    noise = exact.noise_std.square() / exact.power[..., None] + exact.error_std.square()
    if (noise == 0).any():
        raise ValueError("A user with no noise and no CSI error has no finite capacity. Give a noise_std above zero.")
    channel = (exact.channel * noise.rsqrt()[..., None, None]).reshape(-1, *csi.channel.shape[-3:])
    covariance, gap = _best_covariances(_fewer_columns(channel.detach()), tolerance)
    # At the optimum the covariances can be held fixed, which gives the gradient.
    rows = channel.flatten(-3, -2)
    loaded = (covariance @ channel).flatten(-3, -2)
    coupled = rows.mH @ loaded if rows.shape[-1] <= rows.shape[-2] else loaded @ rows.mH
    nats = torch.linalg.slogdet(coupled + identity_like(coupled)).logabsdet + gap
    return (nats / math.log(2)).reshape(csi.batch_shape).to(csi.power.dtype)


def _fewer_columns(channel: Tensor) -> Tensor:
    """The same channel in a basis of its own rows, if those are fewer than the antennas."""
    return torch.linalg.qr(channel.flatten(-3, -2).mH, "r").R.mH.unflatten(-2, channel.shape[-3:-1])


def _best_covariances(channel: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Q [samples, users, rx, rx], and the duality gap that is left, in nats."""
    samples, users, antennas, _ = channel.shape
    best = (torch.eye(antennas).to(channel) / (users * antennas)).repeat(samples, users, 1, 1)
    gaps = channel.real.new_zeros(samples)
    running = torch.arange(samples, device=channel.device)
    for _ in range(MOST_ITERATIONS):
        h = channel[running]
        covariance = best[running]
        rows = h.flatten(1, 2)
        factor = cholesky(rows.mH @ (covariance @ h).flatten(1, 2), 1.0)
        whitened = torch.linalg.solve_triangular(factor.mH, rows, upper=True, left=False)
        whitened = whitened.unflatten(1, (users, -1))
        gradient = whitened @ whitened.mH
        gaps[running] = torch.linalg.eigvalsh(gradient).amax((1, 2)) - diagonal(gradient @ covariance).sum((1, 2))
        nats = 2 * diagonal(factor).log().sum(-1)
        is_open = gaps[running] > tolerance * nats + LEAST_GAP
        running = running[is_open]
        if not len(running):
            break
        best[running] = covariance[is_open] + _step(covariance[is_open], whitened[is_open], gradient[is_open])
    else:
        warnings.warn(
            f"sum_capacity stopped up to {gaps.max() / math.log(2):.2g} bit above the capacity.", stacklevel=3
        )
    return best, gaps.clamp(min=0)


def _step(covariance: Tensor, whitened: Tensor, gradient: Tensor) -> Tensor:
    """Water-fill every user against the others' interference, and take the best step towards the result."""
    alone = torch.linalg.solve_ex(identity_like(gradient) - gradient @ covariance, gradient).result.nan_to_num()
    gains, modes = torch.linalg.eigh((alone + alone.mH) / 2)
    powers = water_fill(gains.flatten(1)).view_as(gains)
    change = (modes * powers[..., None, :]) @ modes.mH - covariance
    slopes = torch.linalg.eigvalsh(whitened.flatten(1, 2).mH @ (change @ whitened).flatten(1, 2))
    steps = slopes.new_tensor(STEPS)
    gained = torch.log1p((steps[:, None] * slopes[:, None]).clamp(min=-1)).sum(-1)
    return change * steps[gained.argmax(-1), None, None, None]
