"""Soundings on every second, fourth or eighth subcarrier, with zeros between, as NR's SRS has them.

A user is forecast on its comb, and the forecast is interpolated to its whole band. Guard bands stay null.
"""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.forecasting.in_frequency import interpolate
from thp_torch.channels.forecasting.prediction import Prediction, Refinement
from thp_torch.channels.forecasting.users import forecast_users

WIDEST_SPACING = 24  # two resource blocks, as for NR's sparsest reference signal
WHITE_SHARE = 0.1  # of a forecast's error; the rest is as smooth over the subcarriers as the channel is


class Comb(NamedTuple):
    """Some users that are sounded alike."""

    users: Tensor  # their places in the chunk
    is_sounded: Tensor  # [times, subcarriers, rx]
    subcarriers: Tensor  # those of the last sounding
    gaps: Tensor  # the other subcarriers of the band


def forecast_with_combs(
    history: Tensor, variances: Tensor, ahead: float, sounded_by_any: Tensor, refine: Refinement | None
) -> Prediction:
    """`forecast_users`, also between the subcarriers of a comb.

    `sounded_by_any` [users, subcarriers] tells where any user of the same sample is sounded.
    """
    combs = _find_combs(history, sounded_by_any)
    for comb in combs:
        moved, moved_variances = _on_last_offset(history[comb.users], variances[comb.users], comb)
        history = history.index_copy(0, comb.users, moved)
        variances = variances.index_copy(0, comb.users, moved_variances)
    channel, error = forecast_users(history, variances, ahead, refine)
    for comb in combs:
        filled = _filled_in(Prediction(channel[comb.users], error[comb.users]), comb)
        channel = channel.index_copy(0, comb.users, filled.channel)
        error = error.index_copy(0, comb.users, filled.error)
    return Prediction(channel, error)


def _find_combs(history: Tensor, sounded_by_any: Tensor) -> list[Comb]:
    if history.shape[2] < 3:
        return []
    is_sounded = (history.detach() != 0).any(-1)
    has_neighbours = (is_sounded[:, :, 1:] & is_sounded[:, :, :-1]).any((1, 2, 3))
    is_candidate = is_sounded.any((1, 2, 3)) & ~has_neighbours
    alike = defaultdict(list)
    for user in is_candidate.nonzero()[:, 0].tolist():
        pattern = torch.cat([is_sounded[user].flatten(), sounded_by_any[user]])
        alike[pattern.cpu().numpy().tobytes()].append(user)

    combs = []
    for users in alike.values():
        own = is_sounded[users[0]]
        patterns = own.transpose(1, 2).flatten(0, 1)  # [times × rx, subcarriers]
        patterns = patterns[patterns.any(-1)]
        if all(_is_comb(pattern.nonzero()[:, 0]) for pattern in patterns.unique(dim=0)):
            last = patterns[-1]
            gaps = _band(last, sounded_by_any[users[0]]) & ~last
            combs.append(Comb(torch.tensor(users, device=own.device), own, last.nonzero()[:, 0], gaps.nonzero()[:, 0]))
    return combs


def _is_comb(subcarriers: Tensor) -> bool:
    """Whether they are evenly spaced, but for a few such as those around a DC null."""
    steps = subcarriers.diff()
    if len(steps) == 0 or steps.tolist() == [2]:  # the latter is only a DC null
        return False
    spacing = int(steps.min())
    return spacing <= WIDEST_SPACING and 2 * int((steps == spacing).sum()) >= len(steps)


def _band(is_sounded: Tensor, sounded_by_any: Tensor) -> Tensor:
    """[subcarriers]: which belong to the band that a comb samples."""
    places = torch.arange(len(is_sounded), device=is_sounded.device)
    sounded = places[is_sounded]
    spacing = int(sounded.diff().min())
    first = int(sounded[0])
    last = int(sounded[-1])
    is_near = torch.zeros_like(is_sounded)
    for distance in range(1 - spacing, spacing):
        is_near[(sounded + distance).clamp(0, len(places) - 1)] = True

    # If the users take all offsets between them, then what nobody sounds is null: at most DC, and the guards.
    unsounded = int((~sounded_by_any[first : last + 1]).sum())
    if unsounded <= 1:
        return is_near & sounded_by_any
    below, above = _reach(first, len(places) - 1 - last, spacing)
    return is_near & (places >= first - below) & (places <= last + above)


def _reach(zeros_below: int, zeros_above: int, spacing: int) -> tuple[int, int]:
    """How many of the zeros below and above a comb belong to its band. The rest are guards.

    A band of whole periods has `spacing` − 1 of them. They are shared out so that the two guards are equal, or else so
    that the band begins at a multiple of the spacing, as NR's resource blocks do.
    """
    if zeros_below < spacing and zeros_above < spacing:
        return zeros_below, zeros_above
    spare = spacing - 1
    guard = (zeros_below + zeros_above - spare) // 2
    below = zeros_below - guard
    if not 0 <= below <= spare:
        below = zeros_below % spacing
    return below, spare - below


def _on_last_offset(history: Tensor, variances: Tensor, comb: Comb) -> tuple[Tensor, Tensor]:
    """The soundings and their noise, all on the last one's subcarriers, if the offset varies with time or antenna."""
    moved = torch.zeros_like(history)
    moved_variances = variances.clone()
    for time, at_time in enumerate(comb.is_sounded):
        for pattern in at_time.T.unique(dim=0):
            known = pattern.nonzero()[:, 0]
            if len(known) == 0:  # a lost sounding, or padding
                continue
            rows = (pattern == at_time.T).all(-1).nonzero()[:, 0]
            values = history[:, time, known[:, None], rows]
            if not torch.equal(known, comb.subcarriers):
                noise = variances[:, time, known].mean(-1)
                values, error = interpolate(values, known, comb.subcarriers, noise)
                moved_variances[:, time] = noise.maximum(error)[:, None]
            moved[:, time, comb.subcarriers[:, None], rows] = values
    return moved, moved_variances


def _filled_in(prediction: Prediction, comb: Comb) -> Prediction:
    """The forecast on the whole band. In the gaps it has the error of the comb, and that of the interpolation."""
    values = prediction.channel[:, comb.subcarriers]
    between, error = interpolate(values, comb.subcarriers, comb.gaps, WHITE_SHARE * prediction.error)
    share_in_gaps = len(comb.gaps) / (len(comb.gaps) + len(comb.subcarriers))
    return Prediction(prediction.channel.index_copy(1, comb.gaps, between), prediction.error + share_in_gaps * error)
