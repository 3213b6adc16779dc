"""Designs that survive being rounded to complex64.

To separate nearly equal users at a very high SNR, W and P grow until their rounding errors outweigh the signal.
Such a sample is designed again, with that rounding counted as an error in the CSI. An exported program would have
to hold the network five times for that, so it raises an error instead.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.response import unchecked_mse
from thp_torch.solvers.request import Request, Solve
from thp_torch.structure.limits import SAFE_SNR
from thp_torch.support.export import is_exporting, possibly_anywhere, require
from thp_torch.support.tensors import anywhere, identity_like

DISAGREEMENT = 0.02  # between a design's MSE in single and in double precision, which shows that rounding matters
LEAST_DISAGREEMENT = 1e-4
WORSE_THAN_SILENCE = 1 + 1e-5  # an MSE
ERROR_FLOORS = (1e-5, 1e-4, 1e-3, 1e-2)  # of the channel's norm, to try in turn
SPOILED = (
    "Rounding to complex64 has spoiled a design, as it can for nearly equal users above 60 dB. An exported program "
    "cannot design it again. Export for complex128 channels, or give the CSI an error_std."
)


def safely_rounded(design: Design, request: Request, solve: Solve) -> Design:
    """`design`, with each sample that rounding has spoiled replaced by a sturdier one, never worse than silence."""
    csi = request.csi
    if csi.channel.dtype != torch.complex64 or not _may_have_extreme_snr(request):
        return design
    single, double = _mean_errors(design, csi)
    best = single.maximum(double)
    disagree = (single - double).abs() > DISAGREEMENT * double + LEAST_DISAGREEMENT
    spoiled = disagree | (best > WORSE_THAN_SILENCE)
    if is_exporting():
        require(~(spoiled.any() & _is_extreme(csi).any()), SPOILED)
        return design
    if not anywhere(spoiled):
        return design
    sturdier = [solve(request._replace(error_floor=floor)) for floor in ERROR_FLOORS]
    for other in (*sturdier, _silenced(design)):
        error = torch.maximum(*_mean_errors(other, csi))
        is_better = spoiled & (error < best)
        design = other.where(is_better, design)
        best = error.where(is_better, best)
    return design


def _may_have_extreme_snr(request: Request) -> bool:
    if request.snr_check is not None and request.snr_check.passed_by is request.csi:
        return False
    return possibly_anywhere(_is_extreme(request.csi))


@torch.no_grad()
def _is_extreme(csi: CSI) -> Tensor:
    """[..., users]: whether the SNR is so high that rounding may matter."""
    noise = torch.hypot(csi.noise_std * csi.power.rsqrt()[..., None], csi.error_std)
    strength = vector_norm(torch.view_as_real(csi.channel.resolve_conj()), dim=(-3, -2, -1))
    return strength > SAFE_SNR**0.5 * noise


@torch.no_grad()
def _mean_errors(design: Design, csi: CSI) -> tuple[Tensor, Tensor]:
    """Each sample's mean MSE as single and as double precision find it, [*sample_shape]."""
    single = _mean_error(design.to(torch.complex64), csi.to(torch.complex64))
    double = _mean_error(design.to(torch.complex128), csi.to(torch.complex128))
    return single, double


def _mean_error(design: Design, csi: CSI) -> Tensor:
    errors = unchecked_mse(design, csi)
    if max(design.subband, design.rx_subband) > 1:
        # Where shared feedback meets a null or a deep fade, an error above 1 is no sign of rounding.
        errors = errors.clamp(max=1)
    return errors.reshape(*csi.sample_shape, -1).double().mean(-1)


def _silenced(design: Design) -> Design:
    """Every receiver is zero, so each stream has an MSE of 1."""
    feedback = identity_like(design.feedback).expand_as(design.feedback)
    return design.with_fields(
        rx_digital=0 * design.rx_digital, feedback=feedback, rx_gain=torch.ones_like(design.rx_gain)
    )
