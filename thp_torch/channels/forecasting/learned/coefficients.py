"""A user's history as a few time series: its strongest coefficients in its own eigenvectors.

Each delay component has its own eigenvectors at both ends, since its paths have their own directions.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from thp_torch.support.linalg import leading_eigenvectors
from thp_torch.support.tensors import abs2

MOST_COEFFICIENTS = 64  # of a user; the model-based forecast keeps the weaker ones


class Coefficients(NamedTuple):
    """Which they are. Component k of a channel is rx_basis[k] · (its coefficients) · tx_basis[k]ᴴ."""

    rx_basis: Tensor  # [users, components, rx, rx]
    tx_basis: Tensor  # [users, components, tx, tx]
    places: Tensor  # [users, coefficients]: their indices into [components, rx, tx], flattened
    is_live: Tensor  # [users, coefficients]: false for those that only pad a user with fewer

    @classmethod
    def strongest_in(cls, history: Tensor) -> Self:
        """`history` is [users, times, components, rx, tx]."""
        rows, columns = history.shape[-2:]
        by_row = history.movedim(1, -2).flatten(-2)
        by_column = history.movedim(1, -3).flatten(-3, -2)
        rx_basis = leading_eigenvectors(by_row @ by_row.mH, rows)
        tx_basis = leading_eigenvectors(by_column.mH @ by_column, columns)
        rotated = _in_bases(history.detach(), rx_basis.detach(), tx_basis.detach())
        energies = abs2(rotated).sum(-1)
        strongest = energies.topk(min(MOST_COEFFICIENTS, energies.shape[-1]))
        return cls(rx_basis, tx_basis, strongest.indices, strongest.values > 0)

    def first(self, count: int) -> Self:
        """Only the strongest `count`."""
        return self._replace(places=self.places[:, :count], is_live=self.is_live[:, :count])

    def of(self, history: Tensor) -> Tensor:
        """[users, times, components, rx, tx] to [users, coefficients, times]."""
        return _in_bases(history, self.rx_basis, self.tx_basis).take_along_dim(self.places[..., None], 1)

    def at_antennas(self, values: Tensor) -> Tensor:
        """The channel [users, components, rx, tx] that has these `values` [users, coefficients], and no others."""
        shape = (*self.rx_basis.shape[:-1], self.tx_basis.shape[-1])
        every = values.new_zeros(shape).flatten(1).scatter(1, self.places, values)
        return self.rx_basis @ every.view(shape) @ self.tx_basis.mH

    def neighbourhoods(self) -> Tensor:
        """[users, 3, coefficients, coefficients]: the weights of a mean over the coefficients that share paths.

        Those are the ones of the same delay and receive direction, the ones of the same delay, and all of the user's.
        """
        rows = self.rx_basis.shape[-1]
        columns = self.tx_basis.shape[-1]
        row_of_component = self.places // columns
        component = row_of_component // rows
        labels = torch.stack([row_of_component, component, torch.zeros_like(component)], 1)
        is_member = (labels[..., :, None] == labels[..., None, :]) & self.is_live[:, None, None]
        return is_member / is_member.sum(-1, keepdim=True).clamp(min=1).double()


def _in_bases(history: Tensor, rx_basis: Tensor, tx_basis: Tensor) -> Tensor:
    """[users, components × rx × tx, times]."""
    times = history.shape[1]
    by_column = history.movedim(1, -2).flatten(-3, -2) @ tx_basis  # [users, components, rx × times, tx]
    by_row = rx_basis.mH @ by_column.unflatten(-2, (-1, times)).flatten(-2)  # [users, components, rx, times × tx]
    return by_row.unflatten(-1, (times, -1)).mT.flatten(1, 3)
