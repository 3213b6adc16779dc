"""The analog beams that the base station holds over many slots."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.support.tensors import as_tensor
from thp_torch.system import System
from thp_torch.timescale.beam_fit import fit_beams
from thp_torch.timescale.behind_beams import Bases, lifted, orthonormal_bases

BeamMaker = Callable[[CSI], Any]  # from the sweeps to T and F


@dataclass(frozen=True, eq=False)
class HeldBeams:
    """T and F for each drop. It can be indexed like the drops, and a DataLoader batches it."""

    tx_analog: Tensor  # [drops, tx_antennas, tx_chains]
    rx_analog: Tensor  # [drops, users, rx_chains, rx_antennas]
    system: System

    @classmethod
    def from_sweeps(
        cls, sweeps: CSI, system: System, for_thp: bool, own: BeamMaker | None = None, weights: Tensor | None = None
    ) -> Self:
        """Those of a user's `own` function, or else fitted by TOSCA for the sum rate with the users' `weights`.

        `sweeps` is [drops, sweeps, subcarriers].
        """
        if own is None:
            return cls(*fit_beams(system, sweeps, feedback=for_thp, weights=weights), system)
        given = own(sweeps.clone())
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise TypeError(f"`beams` must return the pair (T, F); got {type(given).__name__}.")
        tx_analog, rx_analog = (as_tensor(part).to(sweeps.channel).clone() for part in given)
        drops = len(sweeps.channel)
        if tx_analog.shape[:-2] != (drops,):
            raise ValueError(
                f"`beams` must return one T for each drop, [{drops}, {system.tx_antennas}, {system.tx_chains}]; got "
                f"{list(tx_analog.shape)}. All sweeps and subcarriers of a drop share it."
            )
        beams = cls(tx_analog, rx_analog, system)
        beams.bases()  # refuses what the phase shifters cannot form
        return beams

    def __getitem__(self, drops: Any) -> Self:
        return type(self)(self.tx_analog[drops], self.rx_analog[drops], self.system)

    def bases(self) -> Bases:
        return orthonormal_bases(self.system, self.tx_analog, self.rx_analog)

    def whitened(self, channel: Tensor) -> Tensor:
        """FHT in orthonormal beams: [drops, times, subcarriers, users, rx, tx] to [..., rx_chains, tx_chains]."""
        bases = self.bases()
        return bases.rx[:, None, None] @ channel @ bases.tx[:, None, None, None]

    def behind(self, design: Design, csi: CSI) -> Design:
        """The design for the whole array, from the `design` for the `csi` of the whitened channel."""
        return lifted(design, self.system, self.tx_analog, self.rx_analog, csi)


def _collate(samples: list[HeldBeams], **_: Any) -> HeldBeams:
    tx_analog = torch.stack([beams.tx_analog for beams in samples])
    rx_analog = torch.stack([beams.rx_analog for beams in samples])
    return HeldBeams(tx_analog, rx_analog, samples[0].system)


default_collate_fn_map[HeldBeams] = _collate
