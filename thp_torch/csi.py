"""What the base station knows: channel estimates, power, noise and estimation error."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeGuard

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data._utils.collate import default_collate_fn_map

from thp_torch.hints import Hints
from thp_torch.structure.batched import Batched, register_for_transforms
from thp_torch.support.export import is_exporting, refuse_export, refuse_other_tracers, require, same_shape, values_of
from thp_torch.support.tensors import anywhere, as_tensor, check_finite, complex_noise, fits_into
from thp_torch.system import System, check_channel_size

Level = Tensor | ArrayLike
MOST_PLAIN_DB = 300  # beyond it a power may overflow, which the checks on a tensor report


class CSI(Batched):
    r"""Channel state information: a batch of channel estimates, with the power, the noise and the estimates' error.

    This is all that a precoder is told. When the base station sends the signal x, user m receives

    .. math::

        y_m = (\bar{H}_m + \sigma_{e,m} \Delta H_m) \, x + n_m .

    H̄ is the estimate. The unknown error ΔH has i.i.d. CN(0, 1) entries, and the noise n has CN(0, σ²) entries.

    A CSI does not change. It can be indexed like its batch axes, has `to`, `detach` and `clone`, and a DataLoader
    batches it. Its attributes `power` [...], `noise_std` and `error_std` [..., users] are tensors.

    Args:
        channel: H̄, [..., users, rx_antennas, tx_antennas], complex64 or complex128. Or a list of users with unequal
            antennas, each [..., its rx_antennas, tx_antennas], which is padded with zeros.
        power: the budget P_t; a number, or [...].
        noise_std: σ; a number, [...], [users] or [..., users].
        error_std: σ_e, a standard deviation in the channel's units; shaped like `noise_std`.
        wideband: the last batch axis holds subcarriers, which share one analog network.
            `power` is then the budget of each subcarrier.

    >>> import torch
    >>> import thp_torch as thp
    >>> csi = thp.CSI.from_snr(torch.ones(5, 4, 8, 32, dtype=torch.complex64), snr_db=20, error_std=0.1)
    >>> csi[:2].error_std.shape, csi[0].power
    (torch.Size([2, 4]), tensor(100.))
    """

    hints = Hints()  # for the library's own use

    def __init__(
        self,
        channel: Tensor | ArrayLike,
        power: Level = 1.0,
        noise_std: Level = 1.0,
        error_std: Level = 0.0,
        *,
        wideband: bool = False,
    ) -> None:
        refuse_other_tracers()
        self.wideband = wideband
        self.channel = _checked_channel(as_channel(channel), wideband)
        self.power = self._level("power", power, per_user=False)
        self.noise_std = self._level("noise_std", noise_std, per_user=True)
        self.error_std = self._level("error_std", error_std, per_user=True)
        if not _is_ordinary_number(power) or power == 0:  # any other number needs no look at the tensor
            require(self.power > 0, "power must be above zero. It is linear; CSI.from_snr takes decibels.")

    @classmethod
    def from_snr(
        cls, channel: Tensor | ArrayLike, snr_db: Level, error_std: Level = 0.0, *, wideband: bool = False
    ) -> Self:
        """Unit noise and P_t = 10^(snr_db / 10), as the paper defines the SNR."""
        if isinstance(snr_db, int | float) and abs(snr_db) < MOST_PLAIN_DB:
            return cls(channel, 10 ** (snr_db / 10), 1.0, error_std, wideband=wideband)
        snr_db = as_tensor(snr_db)
        check_finite("snr_db", snr_db)
        return cls(channel, 10 ** (snr_db.double() / 10), 1.0, error_std, wideband=wideband)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of `channel`, subcarriers included."""
        return self.channel.shape[:-3]

    def with_channel(self, channel: Tensor | ArrayLike, error_std: Level | None = None) -> Self:
        """The same power and noise with another channel; for the true one, give `error_std=0`."""
        error_std = self.error_std if error_std is None else error_std
        changed = type(self)(channel, self.power, self.noise_std, error_std, wideband=self.wideband)
        vars(changed)["hints"] = self.hints
        return changed

    def with_hints(self, **hints: Any) -> Self:
        """The same CSI with these `Hints`. For the library's own use."""
        changed = copy.copy(self)
        vars(changed)["hints"] = self.hints._replace(**hints)
        return changed

    def without_error(self) -> Self:
        """The estimate taken for the truth."""
        exact = copy.copy(self)
        vars(exact)["error_std"] = torch.zeros_like(self.error_std)
        return exact

    def sample_channel(self, generator: torch.Generator | None = None) -> Tensor:
        """One draw of the true channel H̄ + σ_e ΔH, shaped like `channel`."""
        return self.channel + self.error_std[..., None, None] * complex_noise(self.channel, generator)

    def __setattr__(self, name: str, value: Any) -> None:
        # Solvers rely on what __init__ has checked, and the compiled ones read the tensors' memory directly.
        if name in vars(self):
            raise AttributeError(f"A CSI does not change. Make another with a new {name}, or use with_channel.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"CSI(channel={list(self.channel.shape)}, {self.channel.dtype}, wideband={self.wideband})"

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        changed = copy.copy(self)
        for name in ("channel", "power", "noise_std", "error_std"):
            vars(changed)[name] = change(getattr(self, name))
        return changed

    def _level(self, name: str, given: Level, per_user: bool) -> Tensor:
        """Expand a level to [...] or [..., users], refusing any shape that has two readings."""
        channel = self.channel
        if _is_ordinary_number(given):  # it needs no further check, and these would take as long as a design
            shape = channel.shape[: -2 if per_user else -3]
            return torch.full(shape, given, dtype=channel.dtype.to_real(), device=channel.device)
        value = as_tensor(given)
        if value.is_complex():
            raise ValueError(f"{name} must be real, but is {value.dtype}.")
        value = value.to(self.channel.device, self.channel.dtype.to_real())
        check_finite(name, value)
        if is_exporting():
            require(value >= 0, f"{name} must not be negative.")
        elif anywhere(value < 0):
            raise ValueError(f"{name} must not be negative; got {float(values_of(value).min()):g}.")
        batch = self.batch_shape
        users = self.channel.shape[-3]
        target = (*batch, users) if per_user else tuple(batch)
        if value.numel() == 1:
            return value.reshape(()).expand(target)
        leading = len(self.sample_shape) <= value.ndim <= len(target)
        leading = leading and fits_into(value.shape, target[: value.ndim])
        by_user = per_user and len(batch) > 0 and same_shape(value.shape, (users,))
        if leading and by_user:
            raise ValueError(
                f"{name} has {users} values, and there are {users} samples and {users} users. "
                f"Shape it [{users}, 1] for samples or [1, {users}] for users."
            )
        if not (leading or by_user):
            shapes = f"{list(batch)}, [{users}] or {list(target)}" if per_user else f"{list(batch)}"
            raise ValueError(f"{name} has shape {list(value.shape)}. Give one number, or shape {shapes}.")
        if leading:
            value = value[(..., *[None] * (len(target) - value.ndim))]
        return value.expand(target)


def _is_ordinary_number(level: Level) -> TypeGuard[float]:
    """Whether it is a Python number that is zero, or positive and well within the range of float32."""
    return isinstance(level, int | float) and (level == 0 or 1e-30 < level < 1e30)


def as_channel(given: Any) -> Tensor:
    """A tensor from an array, or from lists of them. Arrays that differ in their rows are users, and are padded."""
    if not isinstance(given, list | tuple) or not given or isinstance(given[0], int | float | complex):
        return as_tensor(given)
    parts = [as_channel(part) for part in given]
    if len({part.shape for part in parts}) == 1:
        return torch.stack(parts)
    parts = [torch.atleast_2d(part) for part in parts]
    if len({(*part.shape[:-2], part.shape[-1]) for part in parts}) > 1:
        raise ValueError(
            f"The users' channels have the shapes {[list(part.shape) for part in parts[:4]]}. Each must be [..., its "
            "rx_antennas, tx_antennas], and only the number of its antennas may differ."
        )
    rows = max(part.shape[-2] for part in parts)
    return torch.stack([pad(part, (0, 0, 0, rows - part.shape[-2])) for part in parts], -3)


def _checked_channel(channel: Tensor, wideband: bool) -> Tensor:
    axes = ["users", "rx_antennas", "tx_antennas"]
    if wideband:
        axes.insert(0, "subcarriers")
    if channel.ndim < len(axes) or channel.numel() == 0:
        raise ValueError(
            f"channel must be [..., {', '.join(axes)}], none of them empty, but has shape {list(channel.shape)}."
        )
    if channel.dtype not in (torch.complex64, torch.complex128):
        raise ValueError(
            f"channel must be complex64 or complex128, but is {channel.dtype}. Convert it with "
            ".to(torch.complex64), or torch.view_as_complex if its last axis is (real, imaginary)."
        )
    if is_exporting() and not all(isinstance(size, int) for size in channel.shape[-3:]):
        refuse_export("a dynamic number of users or antennas", "they set the graph. Make only the batch dynamic.")
    check_channel_size(*channel.shape[-3:])
    check_finite("channel", channel)
    return channel


def expanded_csi(csi: CSI, batch_shape: Sequence[int]) -> CSI:
    """The same CSI for a larger batch, into which its own broadcasts. Nothing is copied."""
    batch_axes = len(csi.batch_shape)
    return csi._map(lambda field: field.expand((*batch_shape, *field.shape[batch_axes:])))


def check_fits(system: System, csi: CSI) -> None:
    """Refuse CSI whose sizes are not the system's."""
    if not isinstance(csi, CSI):
        raise TypeError(f"Expected a CSI, but got {type(csi).__name__}. Use CSI.from_snr(channel, snr_db).")
    if csi.channel.shape[-3:] != system.channel_shape:
        raise ValueError(
            f"The channel's [users, rx_antennas, tx_antennas] are {list(csi.channel.shape[-3:])}, but the "
            f"system's are {list(system.channel_shape)}. Reorder the channel's axes or change the System."
        )


def _collate(samples: list[CSI], **_: Any) -> CSI:
    """Stack the CSIs that a dataset yields along a new first axis."""
    levels = (
        torch.stack([getattr(csi, name) for csi in samples]) for name in ("channel", "power", "noise_std", "error_std")
    )
    return CSI(*levels, wideband=samples[0].wideband)


default_collate_fn_map[CSI] = _collate  # torch's documented way to teach a DataLoader a new type
register_for_transforms(CSI, ("channel", "power", "noise_std", "error_std"))
