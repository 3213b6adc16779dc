"""A hybrid linear design whose analog beams are picked from a dictionary of array responses.

From "Spatially Sparse Precoding in Millimeter Wave MIMO Systems" by El Ayach, Rajagopal, Abu-Surra, Pi and Heath.
"""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from thp_torch.solvers.field.factorised import Factorised
from thp_torch.solvers.request import Weights
from thp_torch.support.linalg import ROUNDING, dft, solve
from thp_torch.support.precision import DOUBLE
from thp_torch.support.tensors import abs2, as_tensor, take_rows
from thp_torch.system import System

OVERSAMPLING = 8


class OMP(Factorised):
    """Orthogonal matching pursuit: each chain takes the response that best matches what the earlier ones miss.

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
    ) -> None:
        super().__init__(system, iterations, robust=robust, weights=weights)
        self.tx_dictionary = tx_dictionary
        self.rx_dictionary = rx_dictionary

    @torch.no_grad()
    def phases(self, target: Tensor, wiring: Tensor, transmit: bool) -> Tensor:
        antennas, chains = wiring.shape
        given = self.tx_dictionary if transmit else self.rx_dictionary
        size = OVERSAMPLING * antennas
        atoms = dft(antennas, size, size, target) if given is None else as_tensor(given).to(target).sgn()
        if atoms.ndim != 2 or len(atoms) != antennas or atoms.shape[1] < chains or not atoms.all():
            raise ValueError(
                f"A dictionary must be [{antennas} antennas, {chains} or more], with no zeros; got {list(atoms.shape)}."
            )
        analog = target[:, :1, :, :0]
        residual = target
        for wired in wiring.unbind(-1):
            candidates = atoms * wired[:, None]
            is_taken = (abs2(candidates.mH @ analog) > DOUBLE.parallel * wired.sum() ** 2).any(-1)
            match = abs2(candidates.mH @ residual).sum((1, 3))[:, None].masked_fill(is_taken, -1)
            analog = torch.cat([analog, take_rows(candidates.mT, match.argmax(-1, keepdim=True)).mT], -1)
            residual = target - analog @ solve(analog.mH @ analog, analog.mH, ROUNDING) @ target
        return analog
