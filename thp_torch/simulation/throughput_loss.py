"""A loss for any part of the base station, which follows the bits that `simulate` counts."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.learning.delivered import expected_throughput
from thp_torch.link.mcs import MOST_MARGIN_DB
from thp_torch.simulation.chunks import in_the_middle
from thp_torch.simulation.held_beams import HeldBeams
from thp_torch.simulation.link_settings import Link, as_link
from thp_torch.solvers.base import Precoder
from thp_torch.support.checks import check_number
from thp_torch.timescale.behind_beams import check_designs_behind_beams, design_on_whitened

MARGINS_DB = range(-3, 31)  # wide enough to leave a gradient for a forecaster that far understates its error


class ThroughputLoss(nn.Module):
    r"""Minus the bit/s/Hz that the link of `simulate` is expected to deliver. Differentiable.

    The precoder designs from what the base station knows. Each user is sent the rate R that NR's codes carry at the
    SINR which is then predicted, less the margin. The true channel supports another rate, C, with receivers that adapt
    to it. A block decodes if C is about R or more:

    .. math::

        L = -\sum_\text{users} R \cdot \operatorname{sigmoid}\bigl((C - R) / w + \log 9\bigr) ,

    where w is 0.1 nats for each of the user's streams. So the loss counts a wrong `error_std` too. Gradients reach
    `known` and the precoder. It leaves out the time of pilots and soundings, and the channel's movement in the slot.

    Args:
        precoder: a module. For a function, give `thp.precoder(function, system)`.
        margin_db: as for `select_mcs`. By default it is the one that is best for the batch, since `simulate` tunes it.

    Shapes: a call takes (known, channel, beams), as for `Slot`, and returns the mean over the drops.

    >>> import thp_torch as thp
    >>> link = thp.Link(subcarriers=12, sounding="beams", sweeps=1)
    >>> drops = link.draw("ray", 1, snr_db=20)
    >>> loss = thp.ThroughputLoss(thp.precoder("unfolded-link", thp.System()), link)
    >>> loss(thp.Forecaster()(drops.soundings), drops.channel, drops.beams).item() < -10
    True
    """

    def __init__(
        self, precoder: Precoder, link: Link | Mapping[str, Any] | None = None, *, margin_db: float | None = None
    ) -> None:
        super().__init__()
        if not isinstance(precoder, Precoder):
            raise TypeError(f"Expected a precoder; got {type(precoder).__name__}. thp.precoder(it, system) makes one.")
        if margin_db is not None and abs(check_number("margin_db", margin_db)) > MOST_MARGIN_DB:
            raise ValueError(f"margin_db must be within ±{MOST_MARGIN_DB} dB; got {margin_db!r}.")
        link = as_link(link)
        if not link._hardware().is_ideal:
            raise ValueError("ThroughputLoss is for ideal hardware. Leave that out of the link, or train on a Slot.")
        self._holds_beams = link.sounding == "beams"
        if self._holds_beams:
            check_designs_behind_beams(precoder)
        self._mcs_table = link.mcs_table
        self.precoder = precoder
        self._margins_db = MARGINS_DB if margin_db is None else [margin_db]

    def forward(self, known: CSI, channel: Tensor, beams: HeldBeams | None = None) -> Tensor:
        if self._holds_beams != (beams is not None):
            raise ValueError('Give the `beams` of Link.draw on a link with sounding="beams", and on no other.')
        if not isinstance(known, CSI) or not known.wideband or channel.ndim != known.channel.ndim + 1:
            raise ValueError(
                "`known` must be a wideband CSI [drops, subcarriers], and `channel` that of Link.draw, [drops, times, "
                f"subcarriers, users, rx, tx]; got {known} and {list(channel.shape)}."
            )
        truth = in_the_middle(channel if beams is None else beams.whitened(channel))
        if truth.shape != known.channel.shape:
            raise ValueError(f"`known` must have the shape {list(truth.shape)} of these drops; got {known}.")
        return self._against(known, known.with_channel(truth.to(known.channel), error_std=0))

    def _against(self, known: CSI, truth: CSI) -> Tensor:
        """Behind held beams, the `truth` is that of the whitened FHT."""
        known = known.with_hints(blocked_users_reported=True)  # a forecast of zeros does not mean a blocked user
        design = design_on_whitened(self.precoder, known) if self._holds_beams else self.precoder(known)
        return -expected_throughput(design, known, truth, self._margins_db, self._mcs_table)
