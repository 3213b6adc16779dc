"""Where pilots and data lie in a slot of OFDM symbols. Both ends of the link make the same layout."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from thp_torch.link.pilots import GOLDEN_RATIO
from thp_torch.support.checks import check_count

NO_ELEMENTS = torch.zeros(0, dtype=torch.long)


@dataclass(frozen=True)
class GridLayout:
    """The resource elements of the K subcarriers in use, numbered symbol by symbol: symbol · K + subcarrier.

    Subbands are counted over those subcarriers, so guards and the DC null belong to none. If the last subcarriers are
    too few to hold a subband's pilots, they stay empty like guards.
    """

    symbols: int
    fft_size: int
    subband: int
    carriers: Tensor  # [K]: the place of each in the FFT
    pilots: Tensor  # [groups, uses]: the element of each of a subband's pilots
    data: Tensor  # [N]: all other elements, rising
    phase_pilots: Tensor = NO_ELEMENTS  # [M]: the elements by which the users track the phase of each symbol

    @classmethod
    def of(cls, resource_grid: Any, subband: int, uses: int, phase_pilots: int = 0) -> Self:
        """For Sionna's ResourceGrid, with `uses` pilots in each subband and `phase_pilots` in each OFDM symbol."""
        if not hasattr(resource_grid, "effective_subcarrier_ind"):
            raise TypeError(f"resource_grid must be Sionna's ResourceGrid; got {type(resource_grid).__name__}.")
        if resource_grid.num_pilot_symbols:
            raise ValueError("Sionna's pilots cannot serve THP, so this link places its own. Give pilot_pattern=None.")
        carriers = torch.as_tensor(resource_grid.effective_subcarrier_ind).cpu()
        symbols = resource_grid.num_ofdm_symbols
        groups = torch.arange(len(carriers)).split(check_count("subband", subband))
        check_count("pilots", uses)
        is_only_last_too_small = len(groups) > 1 and symbols * len(groups[-1]) <= uses < symbols * subband
        if is_only_last_too_small:
            carriers = carriers[: -len(groups[-1])]
            groups = groups[:-1]
        if uses >= symbols * len(groups[-1]):
            raise ValueError(
                f"{uses} pilots leave no room for data in a subband of {len(groups[-1])} subcarriers and {symbols} "
                "symbols. Give fewer pilots, or a larger `subband`."
            )
        pilots = torch.stack([_pilot_places(group, symbols, uses, len(carriers)) for group in groups])
        is_free = torch.ones(symbols * len(carriers), dtype=torch.bool).index_fill(0, pilots.flatten(), False)
        for_phase = _phase_pilot_places(check_count("phase_pilots", phase_pilots, least=0), symbols, len(carriers))
        for_phase = for_phase[is_free[for_phase]]
        data = is_free.index_fill(0, for_phase, False).nonzero()[:, 0]
        if len(data) == 0:
            raise ValueError(f"{uses} pilots and {phase_pilots} phase_pilots leave no room for data. Give fewer.")
        return cls(symbols, resource_grid.fft_size, subband, carriers, pilots, data, for_phase)

    @property
    def data_subcarriers(self) -> Tensor:
        """[N]: the subcarrier of each data element."""
        return self.data % len(self.carriers)

    @property
    def data_times(self) -> Tensor:
        """[N]: each data element's time after the pilots, from −1 to 1."""
        times = self.symbols_of(self.data) - self.symbols_of(self.pilots).double().mean()
        return times / times.abs().max().clamp(min=1)

    @property
    def pilot_shares(self) -> Tensor:
        """[symbols]: the share of the subbands' pilots that lies in each OFDM symbol."""
        counts = self.symbols_of(self.pilots.flatten()).bincount(minlength=self.symbols)
        return counts.double() / self.pilots.numel()

    @property
    def frequencies(self) -> Tensor:
        """[K]: each subcarrier's distance from the middle of its subband, from −1 to 1."""
        groups = self.carriers.double().split(self.subband)
        return torch.cat([(2 * group - group[0] - group[-1]) / (group[-1] - group[0]).clamp(min=1) for group in groups])

    def symbols_of(self, elements: Tensor) -> Tensor:
        """The OFDM symbol of each."""
        return elements // len(self.carriers)

    def subbands_of(self, elements: Tensor) -> Tensor:
        return elements % len(self.carriers) // self.subband

    def phase_pilot_values(self, streams: int) -> Tensor:
        """[streams, M]: random QPSK symbols, which both ends know."""
        # NumPy promises that RandomState gives these numbers in every release.
        quadrants = np.random.RandomState(0).randint(4, size=(streams, len(self.phase_pilots)))
        return torch.from_numpy(np.exp(0.5j * np.pi * (quadrants + 0.5)))

    def pilot_subcarriers(self, batch: int) -> Tensor:
        """[batch, groups, uses]."""
        return (self.pilots % len(self.carriers)).expand(batch, -1, -1)

    def on_grid(self, elements: Tensor) -> Tensor:
        """[..., symbols · K] to [..., symbols, fft_size], with zeros on the guards and the DC null."""
        used = elements.unflatten(-1, (self.symbols, -1))
        return used.new_zeros(*used.shape[:-1], self.fft_size).index_copy(-1, self.carriers.to(used.device), used)

    def elements(self, grid: Tensor) -> Tensor:
        """Undo `on_grid`."""
        return grid[..., self.carriers].flatten(-2)


def _pilot_places(group: Tensor, symbols: int, uses: int, subcarriers: int) -> Tensor:
    """Any run of successive pilots covers the subband evenly, and all lie near the middle of the slot."""
    golden_sequence = np.arange(len(group)) * GOLDEN_RATIO % 1
    ranks = np.argsort(np.argsort(golden_sequence))
    scattered = group[torch.from_numpy(ranks)]
    use = torch.arange(uses)
    return _from_the_middle(symbols)[use // len(group)] * subcarriers + scattered[use % len(group)]


def _phase_pilot_places(count: int, symbols: int, subcarriers: int) -> Tensor:
    """`count` subcarriers, evenly spaced, in each OFDM symbol but the middle one, which has the filters' pilots."""
    if count > subcarriers:
        raise ValueError(f"phase_pilots is their number in each OFDM symbol, so at most {subcarriers}; got {count}.")
    if count == 0:
        return NO_ELEMENTS
    spaced = (2 * torch.arange(count) + 1) * subcarriers // (2 * count)
    return (_from_the_middle(symbols)[1:, None] * subcarriers + spaced).flatten()


def _from_the_middle(symbols: int) -> Tensor:
    """The OFDM symbols, by their distance from the middle of the slot."""
    return (torch.arange(symbols) - (symbols - 1) / 2).abs().argsort(stable=True)
