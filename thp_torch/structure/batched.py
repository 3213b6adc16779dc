"""What CSI and Design share: tensors with common batch axes, handled as one."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from thp_torch.support.export import broadcast_shapes
from thp_torch.support.tensors import move


class Batched:
    """Indexing, moving and detaching, for a class that can map a function over its tensors."""

    wideband: bool

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of every tensor, subcarriers included."""
        raise NotImplementedError

    @property
    def sample_shape(self) -> torch.Size:
        """The batch axes without the subcarriers."""
        return self.batch_shape[:-1] if self.wideband else self.batch_shape

    @property
    def subcarriers(self) -> int:
        """How many subcarriers share an analog network: 1 unless `wideband`."""
        return self.batch_shape[-1] if self.wideband else 1

    def __getitem__(self, index: Any) -> Self:
        """Select samples. The subcarriers of a wideband sample stay together."""
        index = index if isinstance(index, tuple) else (index,)
        samples = self.sample_shape

        def select(field: Tensor) -> Tensor:
            return field[(*index, *[slice(None)] * (field.ndim - len(samples)))]

        return self._map(select)

    def select_subcarriers(self, index: Any) -> Self:
        """Keep some subcarriers of every sample.

        `index` is a slice, a mask or a list of places, or it gives each sample its own places, [*samples, count].
        """
        if not self.wideband:
            raise ValueError(
                "There are no subcarriers to select. If the last batch axis holds them, give wideband=True."
            )
        axis = len(self.sample_shape)
        if isinstance(index, Tensor) and index.ndim > 1:
            return self._map(lambda field: _taken_along(field, index, axis))
        index = [index] if isinstance(index, int) else index
        return self._map(lambda field: field[(*[slice(None)] * axis, index)])

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move to another device or precision, with the arguments of `Tensor.to`."""
        return self._map(lambda field: move(field, *args, **kwargs))

    def detach(self) -> Self:
        """The same values, cut off from autograd."""
        return self._map(Tensor.detach)

    def clone(self) -> Self:
        """The same values in memory of their own."""
        return self._map(Tensor.clone)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        raise NotImplementedError


def _taken_along(field: Tensor, index: Tensor, axis: int) -> Tensor:
    """`take_along_dim`, which would fix the batch size of an exported program. `index` ends with this `axis`."""
    samples = broadcast_shapes(field.shape[:axis], index.shape[:-1])
    entries = field.shape[axis + 1 :]
    places = (index % field.shape[axis])[(..., *[None] * len(entries))]
    return field.expand(*samples, -1, *entries).gather(axis, places.expand(*samples, -1, *entries))


def register_for_transforms(kind: type, fields: Sequence[str]) -> None:
    """Let `torch.func` see the tensors inside `kind`, so that it can be an argument or a result under `vmap`."""

    def flatten(record: Any) -> tuple[list[Tensor], tuple[list[str], dict[str, Any]]]:
        present = [name for name in fields if vars(record).get(name) is not None]
        others = {name: value for name, value in vars(record).items() if name not in present}
        return [vars(record)[name] for name in present], (present, others)

    def unflatten(tensors: Iterable[Tensor], context: tuple[list[str], dict[str, Any]]) -> Any:
        present, others = context
        record: Any = object.__new__(kind)
        vars(record).update(others, **dict(zip(present, tensors, strict=True)))
        return record

    register_pytree_node(kind, flatten, unflatten)
