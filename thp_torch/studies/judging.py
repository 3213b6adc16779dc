"""What a design achieves on each channel of a chunk."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from thp_torch.channels.nulls import is_live, row_norms
from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.bit_errors import integrated_ber
from thp_torch.link.capacity import sum_capacity
from thp_torch.link.counting import count_errors
from thp_torch.link.error_rates import ser
from thp_torch.link.mcs import select_mcs, throughput_of
from thp_torch.link.power import nominal_power, real_power
from thp_torch.link.rates import rate, user_rates
from thp_torch.link.receivers import Receivers, with_receivers
from thp_torch.link.response import check_sizes, mse
from thp_torch.support.tensors import check_finite, count_mask
from thp_torch.system import System

DESIGN_STREAM, SYMBOL_STREAM, PILOT_STREAM = range(3)  # keep a chunk's random numbers apart


class Scores(NamedTuple):
    """Each field is [channels], in double precision. `Measurement` explains most."""

    mse: Tensor
    ser: Tensor
    ber: Tensor
    rate: Tensor
    uniform_rate: Tensor
    weakest_rate: Tensor
    power: Tensor
    nominal_power: Tensor  # ‖TW‖² over the budget
    streams_served: Tensor
    streams: Tensor
    throughput: Tensor
    capped: Tensor

    @classmethod
    def joined(cls, chunks: Sequence[Self]) -> Self:
        return cls(*map(torch.cat, zip(*chunks, strict=True)))

    def to_plain(self) -> dict[str, list[float]]:
        return {name: values.tolist() for name, values in self._asdict().items()}

    @classmethod
    def from_plain(cls, plain: dict[str, list[float]]) -> Self:
        return cls(**{name: torch.tensor(values, dtype=torch.float64) for name, values in plain.items()})


class Judge(NamedTuple):
    """How designs are judged. Random numbers follow from the seed and the chunk, so every method meets the same."""

    seed: int = 0
    symbols: int = 256  # on each stream, for the error rates
    receivers: Receivers = "designed"
    counted: bool = False  # count the errors, and do not integrate over the noise
    with_throughput: bool = False

    def generator_for_design(self, chunk_number: int) -> torch.Generator:
        return seeded(self.seed, chunk_number, DESIGN_STREAM)

    @torch.no_grad()
    def scores(self, design: Design, truth: CSI, chunk_number: int) -> Scores:
        """Of one chunk's design, on its true channels."""
        design = with_receivers(design, truth, self.receivers, seeded(self.seed, chunk_number, PILOT_STREAM))
        check_sizes(design, truth)
        symbol_errors, bit_errors = self._error_rates(design, truth, chunk_number)
        rates = rate(design, truth)
        served = design.active.sum(-1)
        on_each_subcarrier = {
            "mse": mse(design, truth).sum(-1),
            "ser": symbol_errors.sum(-1) / served.clamp(min=1),
            "ber": bit_errors.sum(-1) / served.clamp(min=1),
            "rate": rates.sum(-1),
            "uniform_rate": rate(design, truth, "uniform").sum(-1),
            "power": real_power(design) / truth.power,
            "nominal_power": nominal_power(design) / truth.power,
            "streams_served": served,
            "streams": torch.full_like(served, sum(design.streams)),
        }
        found = {name: _over_subcarriers(values.double(), truth) for name, values in on_each_subcarrier.items()}
        rates_by_user = user_rates(rates, design.streams).movedim(-1, 0)
        found["weakest_rate"] = _over_subcarriers(rates_by_user, truth).amin(0)
        for name, values in found.items():
            check_finite(f"The {name} of this design", values)

        if self.with_throughput:
            mcs = select_mcs(design, truth)
            found["throughput"] = _over_subcarriers(throughput_of(design, mcs).sum(-1), truth)
            found["capped"] = mcs.is_top
        else:
            found["throughput"] = found["capped"] = torch.full_like(found["mse"], math.nan)
        return Scores(**{name: _for_each_channel(values) for name, values in found.items()})

    def _error_rates(self, design: Design, truth: CSI, chunk_number: int) -> tuple[Tensor, Tensor]:
        """Each stream's SER and BER, on the same symbols."""

        def generator() -> torch.Generator:
            return seeded(self.seed, chunk_number, SYMBOL_STREAM)

        if self.counted:
            errors = count_errors(design, truth, self.symbols, generator=generator())
            return errors.ser, errors.ber
        symbol_errors = ser(design, truth, self.symbols, generator=generator())
        return symbol_errors, integrated_ber(design, truth, self.symbols, generator())


def capacities(system: System, truth: CSI) -> Tensor:
    """The dirty-paper bound on the sum rate, [channels]."""
    is_antenna = count_mask(system.user_antennas, truth.channel.device)[..., None]
    bounds = sum_capacity(truth.with_channel(truth.channel * is_antenna))
    return _for_each_channel(_over_subcarriers(bounds, truth))


def _over_subcarriers(values: Tensor, truth: CSI) -> Tensor:
    """The mean of `values` [..., subcarriers] over those that are live in each sample. Narrowband ones stay."""
    if not truth.wideband:
        return values
    live = is_live(row_norms(truth.channel).sum((-2, -1)))
    return (values * live).sum(-1) / live.sum(-1)


def _for_each_channel(values: Tensor) -> Tensor:
    """The mean over all axes but the first."""
    return values.reshape(len(values), -1).double().mean(-1).cpu()
