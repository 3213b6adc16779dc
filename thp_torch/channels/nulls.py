"""The parts of a channel array that hold nothing: null subcarriers, and the rows that pad a user with few antennas."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from thp_torch.csi import CSI
from thp_torch.design import Design

NULL_AMPLITUDE = 1e-6  # of the strongest subcarrier: an FFT leaves rounding of about 1e-7 in a null
BLOCK_ENTRIES = 2**20


def row_norms(channels: Tensor) -> Tensor:
    """[..., users, rx, tx] to the norm of each row, in double precision and in blocks that need little memory."""
    blocks = channels.detach().split(max(1, BLOCK_ENTRIES // channels[0].numel()))
    return torch.cat([vector_norm(block.cdouble(), dim=-1) for block in blocks])


def is_live(norms: Tensor) -> Tensor:
    """Which subcarriers, along the last axis, carry anything. If none does, the users are blocked, and all count."""
    return norms >= NULL_AMPLITUDE * norms.amax(-1, keepdim=True)


def live_subcarriers(channels: Tensor) -> Tensor:
    """[subcarriers], for channels [samples, ..., subcarriers, users, rx, tx]: false at the guards and the DC null."""
    return is_live(vector_norm(row_norms(channels).movedim(-3, 0).flatten(1), dim=-1))


def announce_nulls(live: Tensor) -> None:
    if not live.all():
        print(f"Left out {(~live).sum()} null subcarriers of {len(live)}, which are all zeros.")


def without_nulls(channels: Tensor) -> tuple[Tensor, Tensor]:
    """Wideband channels on their live subcarriers only, and the places that those had."""
    live = live_subcarriers(channels)
    announce_nulls(live)
    return channels if live.all() else channels[..., live, :, :, :], live.nonzero()[:, 0]


def user_antennas(channels: Tensor) -> tuple[int, ...]:
    """Each user's antennas, less the last rows if they are zero in every sample. A blocked user keeps them all."""
    is_used = (row_norms(channels) > 0).reshape(-1, *channels.shape[-3:-1]).any(0)
    padded_rows = is_used.flip(-1).int().argmax(-1)
    return tuple((is_used.shape[-1] - padded_rows).tolist())


def with_nulls(design: Design, live: Tensor, subcarriers: int, **results: Tensor) -> tuple[Design, dict[str, Tensor]]:
    """Undo `without_nulls` for a design [samples, live], and for its streams' `mse` and `rate`.

    On a null subcarrier every stream is off. Its other matrices are those of the next live one, so that they are valid.
    """
    if len(live) == subcarriers:
        return design, results
    places = torch.searchsorted(live, torch.arange(subcarriers)).clamp(max=len(live) - 1)
    is_on = (live[places] == torch.arange(subcarriers))[:, None]
    whole = design.select_subcarriers(places)
    fields = {"active": whole.active & is_on, "rx_digital": whole.rx_digital * is_on[..., None, None]}
    if design.power_limit == "antenna":  # that limit is on the sum over the subcarriers
        fields["tx_digital"] = whole.tx_digital * is_on[..., None]
    silent = {"mse": 1, "rate": 0}
    results = {name: values[:, places].where(is_on, silent[name]) for name, values in results.items()}
    return whole.with_fields(**fields), results


def on_whole_carrier(csi: CSI, live: Tensor) -> CSI:
    """The CSI [samples, live subcarriers] with a zero channel on the others. `live` is [subcarriers], boolean."""
    whole = csi.select_subcarriers((live.cumsum(0) - 1).clamp(min=0))
    return whole.with_channel(whole.channel * live[:, None, None, None])
