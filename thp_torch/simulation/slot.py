"""One slot of the link, from CSI and bits to LLRs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.simulation.air import Generators, over_the_air
from thp_torch.simulation.distortion import Distortion
from thp_torch.simulation.hardware import Hardware
from thp_torch.simulation.held_beams import HeldBeams
from thp_torch.simulation.link_settings import Link, as_link
from thp_torch.simulation.own_transmitter import OwnTransmitter
from thp_torch.sionna.receiver import Control, SionnaReceiver
from thp_torch.sionna.transmitter import SionnaTransmitter
from thp_torch.solvers.base import Precoder, options_of
from thp_torch.support.checks import check_count
from thp_torch.support.linalg import TINY, leading_eigenvectors
from thp_torch.support.tensors import energy
from thp_torch.timescale.behind_beams import design_on_whitened, lifted
from thp_torch.timescale.shifters import check_beams

OwnReceiver = Callable[[Tensor, Control, SionnaReceiver], Tensor]
TIE_BREAK = 1e-7  # of the energy of a user's filters: far above rounding, and far below any stream's share


class Slot(nn.Module):
    """One slot of the link of `simulate`: the design, the pilots, the moving channel and the receivers. Differentiable.

    The precoder is given only what the base station knows, and the receivers only their signal and what is signalled.
    Both know the levels of the link's hardware impairments.

    Args:
        precoder: a module. For a function, give `thp.precoder(function, system)`.
        pilots, degree: as for `SionnaReceiver`.
        subband: the number of subcarriers with one filter. By default it is the precoder's, or else the link's.
        chains: the users of a fully digital design keep only this many combinations of their antennas, as each costs
            taps that the pilots must pay for. By default it is the System's `rx_chains`.
        phase_pilots: their number in each OFDM symbol. By default there are a few if the link has phase noise.
        transmitter: your own, such as an amplifier model. It is called as `transmitter(x, design)` with the antennas'
            grid x [drops, 1, tx_antennas, symbols, subcarriers], and returns what they radiate.
        receiver: your own, which is called as `receiver(y, control, built_in)` and returns the LLRs. `built_in` is the
            link's `SionnaReceiver`, whose `equalize` does the first half of the work.

    Shapes: a call takes (known, channel, bits). `known` is a wideband CSI [drops, subcarriers] with the link's power
    and noise, and `channel` is that of `Link.draw`. The bits and their LLRs are [drops, 1, D, num_data_symbols · b],
    for the b bits of the largest QAM. `qam` is one size, or one for each user. On a link with sounding="beams",
    `known` is the CSI of the whitened FHT, and a call also takes the `beams` of `Link.draw`.

    >>> import torch
    >>> import thp_torch as thp
    >>> link = thp.Link(subcarriers=12)
    >>> slot = thp.Slot(thp.Accelerated(thp.System(), 5, rx_subband=12), link)
    >>> soundings, channel = link.draw("ray", 2)
    >>> later = thp.forecast(soundings)
    >>> known = thp.CSI.from_snr(later.channel, 20, later.error_std, wideband=True)
    >>> slot(known, channel, torch.randint(2, (2, 1, 8, 4 * slot.num_data_symbols))).shape
    torch.Size([2, 1, 8, 544])
    """

    _holds_beams = False
    _hardware = Hardware()
    _phase_pilots = 0

    def __init__(
        self,
        precoder: Precoder,
        link: Link | Mapping[str, Any] | None = None,
        *,
        pilots: int = 32,
        degree: int = 0,
        subband: int | None = None,
        chains: int | None = None,
        phase_pilots: int | None = None,
        transmitter: OwnTransmitter | None = None,
        receiver: OwnReceiver | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(precoder, Precoder):
            raise TypeError(f"Expected a precoder; got {type(precoder).__name__}. thp.precoder(it, system) makes one.")
        link = as_link(link)
        if not subband:
            group = options_of(precoder).group
            subband = group if group > 1 else link.subband
        if not (transmitter is None or callable(transmitter)):
            raise TypeError(f"transmitter must be a function or a module; got {transmitter!r}.")
        self._hardware = link._hardware()
        self._phase_pilots = link._usual_phase_pilots() if phase_pilots is None else phase_pilots
        self.transmitter = SionnaTransmitter(
            precoder, link._grid(), pilots=pilots, subband=subband, phase_pilots=self._phase_pilots
        )
        self.own_transmitter = transmitter
        self.built_in = self.transmitter.make_receiver(degree, phase_noise_deg=link.phase_noise_deg)
        self.receiver = receiver
        self._holds_beams = link.sounding == "beams"
        self.chains = check_count("chains", chains or max(precoder.system.user_chains))

    @property
    def num_data_symbols(self) -> int:
        """Of each stream."""
        return self.transmitter.num_data_symbols

    def design(self, known: CSI, beams: HeldBeams | None = None) -> Design:
        """The precoder's design for the whole array, which has the held `beams` as its T and F if there are any.

        The precoder is told the distortion of the link's hardware.
        """
        precoder = self.transmitter.precoder
        distortion = Distortion(self._hardware, precoder.system, self._phase_pilots)
        if beams is None:
            if self._holds_beams:
                raise ValueError('On a link with sounding="beams", give the `beams` of Link.draw too.')
            return distortion.design(precoder, known, is_behind_beams=False)
        check_beams(precoder.system, beams.tx_analog, beams.rx_analog)
        small = distortion.design(partial(design_on_whitened, precoder), known, is_behind_beams=True)
        return lifted(small, precoder.system, beams.tx_analog, beams.rx_analog, known)

    def forward(
        self,
        known: CSI,
        channel: Tensor,
        bits: Tensor,
        qam: Any = None,
        generator: torch.Generator | None = None,
        *,
        beams: HeldBeams | None = None,
    ) -> Tensor:
        design = self.design(known, beams)
        if qam is not None:
            design = design.with_qam(qam)
        return self.send(design, channel, bits, known.noise_std, generator)

    def send(
        self, design: Design, channel: Tensor, bits: Tensor, noise_std: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        """A call, for a design that is made already. `noise_std` is [drops, subcarriers, users], as in its CSI."""
        sent, control = self._transmit(design, bits)
        received = self._propagate(sent, design, channel, noise_std, Generators.all_from(generator))
        return self._receive(received, control, bits.shape)

    def _carries(self, design: Design) -> Tensor:
        """[drops, D, N]: which data symbols are really sent."""
        return self.transmitter.carries(design)[:, 0]

    def _transmit(self, design: Design, bits: Tensor) -> tuple[Tensor, Control]:
        """The antennas' grid with its pilots, and what is signalled to the users."""
        sent, control = self.transmitter.send(design, bits)
        if design.rx_analog.shape[-2] > self.chains:
            control = control._replace(rx_analog=_best_combinations(design, self.chains))
        return sent, control

    def _propagate(
        self, sent: Tensor, design: Design, channel: Tensor, noise_std: Tensor, generators: Generators
    ) -> Tensor:
        """What the users' antennas receive, through the hardware and the channel."""
        own_transmitter = getattr(self, "own_transmitter", None)  # a pickle of release 0.4 has none
        return over_the_air(sent, design, channel, noise_std, self._hardware, own_transmitter, generators)

    def _receive(self, received: Tensor, control: Control, shape: torch.Size) -> Tensor:
        """The LLRs, which must have the `shape` of the bits."""
        if self.receiver is None:
            llrs = self.built_in(received, control)
        else:
            copies: list[Any] = [None if field is None else field.clone() for field in control]  # it may change them
            llrs = self.receiver(received, Control(*copies), self.built_in)
        wanted = f"The receiver must return finite LLRs of shape {list(shape)}"
        if not isinstance(llrs, Tensor):
            raise ValueError(f"{wanted}; got {type(llrs).__name__}.")
        if llrs.shape != shape:
            raise ValueError(f"{wanted}; got {list(llrs.shape)}.")
        if not llrs.isfinite().all():
            raise ValueError(f"{wanted}; got some that are NaN or infinite.")
        return llrs


def _best_combinations(design: Design, chains: int) -> Tensor:
    """[drops, users, chains, rx]: the orthonormal rows that hold the most of each user's filters PF over the band.

    If the filters span fewer directions than that, the first antennas make up the rest. Rounding would otherwise
    choose among the unused directions, and the slot's output would jump.
    """
    filters = (design.rx_digital @ design.rx_analog).to(torch.complex128)
    rows = filters.transpose(1, 2).flatten(2, 3)  # [drops, users, subcarriers · streams, rx]
    gram = rows.mH @ rows / (energy(rows) + TINY)[..., None, None]
    antennas = rows.shape[-1]
    preference = torch.linspace(2, 1, antennas, dtype=torch.float64, device=rows.device)
    directions = leading_eigenvectors(gram + TIE_BREAK * preference.diag(), chains)
    return directions.mH.to(design.rx_analog.dtype)
