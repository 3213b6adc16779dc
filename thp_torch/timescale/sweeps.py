"""What a few noisy sweeps of the whole channel tell of its statistics."""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from thp_torch.channels.forecasting.delay import in_delays
from thp_torch.channels.forecasting.denoising import denoised
from thp_torch.csi import CSI
from thp_torch.support.tensors import abs2

LEAST_NOISE = 1e-6  # of a user's mean power, so that exact sweeps have a noise level to compare with
MIXED_SWEEPS = 4  # in each sample that is drawn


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
    """Draws channels like those of `sweeps` [drops, sweeps, subcarriers]. The draws are the same on every run.

    Beams that are fitted to the few sweeps themselves would follow their fading, which is gone when the beams are used.
    But the users fade independently, so any sample of one may stand beside any of another. And a sum of a user's sweeps
    with random phases has the same paths with new fading.
    """

    def __init__(self, sweeps: CSI) -> None:
        self.sweeps, self.subcarriers = sweeps.batch_shape[1:]
        self.channel = sweeps.channel.flatten(1, 2)
        self.noise_over_power = (sweeps.noise_std / sweeps.power.sqrt()[..., None]).flatten(1, 2)
        is_live = (self.channel != 0).any((-2, -1))  # [drops, sweeps · subcarriers, users]
        self.live_first = (~is_live).argsort(dim=1, stable=True)
        self.live_count = is_live.sum(1, keepdim=True)
        self.generator = torch.Generator().manual_seed(0)

    def draw(self, count: int, backoff_db: float = 0.0) -> CSI:
        """[drops, count], at an SNR that is `backoff_db` below the link's.

        The samples take the place of subcarriers, since like those they share T and F.
        """
        places = self._spread_places(count)
        own = self._at(places)
        mixture = own
        for _ in range(MIXED_SWEEPS - 1 if self.sweeps > 1 else 0):
            sweeps_later = 1 + (self._uniform(count) * (self.sweeps - 1)).long()
            others = (places + sweeps_later * self.subcarriers) % self.channel.shape[1]
            rotation = torch.exp(2j * math.pi * self._uniform(count)).to(own)
            mixture = mixture + rotation[..., None, None] * self._at(others)
        # Each keeps the strength of its own sweep, or else a path in line of sight would fade too.
        mixture_norm = _norms(mixture)
        channel = mixture * (_norms(own) / mixture_norm.where(mixture_norm > 0, 1))
        noise_std = self.noise_over_power.gather(1, places) * 10 ** (backoff_db / 20)
        return CSI(channel, 1.0, noise_std, wideband=True).with_hints(blocked_users_reported=True)

    def _spread_places(self, count: int) -> Tensor:
        """[drops, count, users]: evenly over each user's live subcarriers of all sweeps, in an order of its own."""
        strata = self._uniform(count).argsort(0)
        shares = (strata + self._uniform(count)) / count
        return self.live_first.gather(1, (shares * self.live_count).long())

    def _at(self, places: Tensor) -> Tensor:
        drops, _, users = places.shape
        drop = torch.arange(drops, device=places.device)[:, None, None]
        return self.channel[drop, places, torch.arange(users, device=places.device)]

    def _uniform(self, count: int) -> Tensor:
        """[count, users]. All drops get the same numbers, so that none depends on its place in the batch."""
        shape = (count, self.channel.shape[2])
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu").to(self.channel.device)


def _norms(channel: Tensor) -> Tensor:
    """[..., 1, 1]: the Frobenius norm of each matrix."""
    return vector_norm(torch.view_as_real(channel).flatten(-2), dim=(-2, -1), keepdim=True)
