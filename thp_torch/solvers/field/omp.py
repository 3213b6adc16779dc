"""A hybrid linear design whose analog beams are picked from a dictionary of array responses.

From "Spatially Sparse Precoding in Millimeter Wave MIMO Systems" by El Ayach, Rajagopal, Abu-Surra, Pi and Heath.
"""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from thp_torch.solvers.field.factorised import Factorised
from thp_torch.solvers.request import Weights
from thp_torch.support.export import require
from thp_torch.support.linalg import ROUNDING, dft, solve
from thp_torch.support.precision import DOUBLE
from thp_torch.support.tensors import abs2, as_tensor, take_rows
from thp_torch.system import System

OVERSAMPLING = 8


class OMP(Factorised):
    """Orthogonal matching pursuit: each chain takes the response that best matches what the earlier ones leave.

    The paper's dictionary holds the true paths, which a channel matrix does not give. Ours holds 8 directions for each
    antenna of a half-wavelength linear array. For other arrays give your own, [antennas, responses].
    """

    def __init__(
        self,
        system: System,
        iterations: int = 100,
        *,
        robust: bool = True,
        weights: Weights | None = None,
        tx_dictionary: Tensor | ArrayLike | None = None,
        rx_dictionary: Tensor | ArrayLike | None = None,
        objective: str = "rate",
        rx_subband: int = 1,
        mcs_table: int = 2,
    ) -> None:
        super().__init__(
            system,
            iterations,
            robust=robust,
            weights=weights,
            objective=objective,
            rx_subband=rx_subband,
            mcs_table=mcs_table,
        )
        self.tx_dictionary = tx_dictionary
        self.rx_dictionary = rx_dictionary

    @torch.no_grad()
    def phases(self, target: Tensor, wiring: Tensor, transmit: bool) -> Tensor:
        responses = self._dictionary(wiring, transmit, like=target)
        analog = target[:, :1, :, :0]
        residual = target
        for is_wired in wiring.unbind(-1):
            candidates = responses * is_wired[:, None]
            overlaps = abs2(candidates.mH @ analog)
            is_taken = (overlaps > DOUBLE.parallel * is_wired.sum() ** 2).any(-1)
            matches = abs2(candidates.mH @ residual).sum((1, 3))[:, None]
            best = matches.masked_fill(is_taken, -1).argmax(-1, keepdim=True)
            analog = torch.cat([analog, take_rows(candidates.mT, best).mT], -1)
            projection = analog @ solve(analog.mH @ analog, analog.mH, ROUNDING)
            residual = target - projection @ target
        return analog

    def _dictionary(self, wiring: Tensor, transmit: bool, like: Tensor) -> Tensor:
        """The phases of the responses to pick from, [antennas, responses]."""
        antennas, chains = wiring.shape
        given = self.tx_dictionary if transmit else self.rx_dictionary
        size = OVERSAMPLING * antennas
        responses = dft(antennas, size, size, like) if given is None else as_tensor(given).to(like).sgn()
        if responses.ndim != 2 or len(responses) != antennas or responses.shape[1] < chains:
            raise ValueError(
                f"A dictionary must be [{antennas} antennas, {chains} or more], with no zeros; got "
                f"{list(responses.shape)}."
            )
        require(responses != 0, "A dictionary must have no zeros: only its phases are used.")
        return responses
