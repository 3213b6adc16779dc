"""What a few noisy sweeps of the whole channel tell of its statistics."""

import torch
from torch import Tensor

from thp_torch.channels.forecasting.delay import in_delays
from thp_torch.channels.forecasting.denoising import denoised
from thp_torch.csi import CSI
from thp_torch.support.tensors import abs2

LEAST_NOISE = 1e-6  # of a user's mean power, so that exact sweeps have a noise level to compare with


def denoised_sweeps(sweeps: CSI) -> CSI:
    """`sweeps` [drops, sweeps, subcarriers], reduced to the delays and directions that stand above the noise.

    Each drop is denoised alone, which bounds the memory. Its `error_std` is left as it was.
    """
    drops = zip(sweeps.channel, sweeps.error_std, strict=True)
    return sweeps.with_channel(torch.stack([_denoised_drop(channel, error_std) for channel, error_std in drops]))


def _denoised_drop(channel: Tensor, error_std: Tensor) -> Tensor:
    """`channel` is [sweeps, subcarriers, users, rx, tx], and so is the result."""
    # Null subcarriers and the padded rows of a small user are zeros, and must not count in any mean.
    is_live = (channel != 0).any(-1)
    live_rows = is_live.any((0, 1)).sum(-1).clamp(min=1).double()
    columns = channel.shape[-1]
    entries = is_live.sum((0, 1, 3)).clamp(min=1) * columns
    power = abs2(channel.to(torch.complex128)).sum((0, 1, 3, 4)) / entries
    power = power.where(power > 0, 1)
    variance = (error_std.double().square()[..., None] * is_live).sum((0, 1, 3)) * columns / entries
    noise = (variance / power).clamp(min=LEAST_NOISE)
    amplitude = power.sqrt()[:, None, None].to(error_std)  # physical units would underflow in single precision
    history = (channel / amplitude).movedim(2, 0)

    delays = in_delays(history, noise, live_rows * columns)
    components = (delays.history != 0).any((1, 3, 4)).sum(-1).clamp(min=1).double()
    clean = denoised(delays.history.to(torch.complex128), noise, live_rows * components, components)
    at_antennas = clean.rx_basis[:, None, None] @ clean.coefficients @ clean.tx_basis.mH[:, None, None]
    each_sweep = [delays.on_subcarriers(sweep) for sweep in at_antennas.to(channel.dtype).unbind(1)]
    return torch.stack(each_sweep).transpose(1, 2) * amplitude * is_live[..., None]


class SamplePool:
    """Draws channel samples from `sweeps` [drops, sweeps, subcarriers]. The draws are the same on every run.

    The users fade independently, so any sample of one may stand beside any of another. That gives far more
    combinations than there are sweeps.
    """

    def __init__(self, sweeps: CSI) -> None:
        self.channel = sweeps.channel.flatten(1, 2)
        self.power = sweeps.power.flatten(1, 2)
        self.noise_std = sweeps.noise_std.flatten(1, 2)
        self.error_std = sweeps.error_std.flatten(1, 2)
        is_live = (self.channel != 0).any((-2, -1))  # [drops, samples, users]
        self.live_first = (~is_live).argsort(dim=1, stable=True)
        self.live_count = is_live.sum(1, keepdim=True)
        self.generator = torch.Generator().manual_seed(0)

    def draw(self, count: int) -> CSI:
        """[drops, count]: samples that are spread evenly over each user's live subcarriers of all sweeps.

        They take the place of subcarriers, since like those they share T and F.
        """
        users = self.channel.shape[2]
        jitter, sort_keys = torch.rand(2, count, users, generator=self.generator, dtype=torch.float64, device="cpu")
        shares = (sort_keys.argsort(0) + jitter) / count
        among_live = (shares.to(self.channel.device) * self.live_count).long()
        places = self.live_first.gather(1, among_live)
        # Each sample keeps its own SNR, although the users' samples had budgets of their own.
        power = self.power[..., None].expand_as(self.noise_std).gather(1, places)
        return CSI(
            self.channel.take_along_dim(places[..., None, None], 1),
            power=1.0,
            noise_std=self.noise_std.gather(1, places) / power.sqrt(),
            error_std=self.error_std.gather(1, places),
            wideband=True,
        ).with_hints(blocked_users_reported=True)
