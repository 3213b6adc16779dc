"""The base station's power consumption, and its energy efficiency."""

from dataclasses import dataclass

from torch import Tensor

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.rates import rate
from thp_torch.support.checks import check_count, check_number, check_share
from thp_torch.support.tensors import identity_like


@dataclass(frozen=True)
class PowerModel:
    r"""The power that a base station draws.

    .. math::

        \frac{\text{radiated}}{\text{efficiency}} + \text{baseband} + N_{\text{chains}} \cdot \text{chain}
        + N_{\text{antennas}} \cdot \text{amplifier} + N_{\text{shifters}}
        \, (\text{shifter} + \text{bits} \cdot \text{bit})

    All are in watts. The defaults are round numbers of the size that papers on hybrid arrays assume: set your own.

    Attributes:
        radiated: the transmit power over the whole band.
        efficiency: of the power amplifiers.
        amplifier: what each antenna's amplifier draws on top of that.
        chain: an RF chain, with its converters.
        shifter, bit: a phase shifter, and what each bit of its resolution adds.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.PowerModel(radiated=2.0).watts(design, phase_bits=3).shape
    torch.Size([3])
    """

    radiated: float = 1.0
    efficiency: float = 0.3
    baseband: float = 0.2
    chain: float = 0.3
    amplifier: float = 0.02
    shifter: float = 0.005
    bit: float = 0.005

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_number(name, value, 0, strict=name in ("radiated", "efficiency"))
        check_share("efficiency", self.efficiency)

    def watts(self, design: Design, phase_bits: int = 6) -> Tensor:
        """[...], for the hardware that the design's T stands for. A digital design has no phase shifters."""
        analog = design.tx_analog.detach()
        antennas, chains = analog.shape[-2:]
        is_hybrid = (analog != identity_like(analog)).flatten(-2).any(-1)
        shifters = ((analog != 0).sum((-2, -1)) * is_hybrid).to(design.rx_gain.dtype)
        fixed = self.radiated / self.efficiency + self.baseband + chains * self.chain + antennas * self.amplifier
        return fixed + shifters * (self.shifter + check_count("phase_bits", phase_bits) * self.bit)


def energy_efficiency(design: Design, csi: CSI, model: PowerModel | None = None, *, phase_bits: int = 6) -> Tensor:
    r"""The sum `rate` over `model.watts`, in bit/s/Hz for each watt, [...]. Times the bandwidth, it is bits per joule.

    .. math::

        \sum_k R_k \, / \, \text{watts}

    Phases that are not quantised are charged for 6 bits, at which the loss has vanished.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> thp.energy_efficiency(design, csi, phase_bits=3).shape
    torch.Size([3])
    """
    return rate(design, csi).sum(-1) / (model or PowerModel()).watts(design, phase_bits)
