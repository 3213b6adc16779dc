"""The interference from paths that arrive later than the cyclic prefix, which a channel on subcarriers leaves out."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.channels.clustered import ClusteredChannel
from thp_torch.channels.scenarios import Scenario, seeded
from thp_torch.sionna.models import MODELS_3GPP, Site, draw_paths, seeded_parts
from thp_torch.support.checks import check_count, check_number
from thp_torch.support.tensors import abs2, energy

# A path's delay and mean power do not depend on the arrays. Small ones are enough to average out its fading.
SMALL_PANEL = (2, 2)


class DelayProfile(NamedTuple):
    """Each path's delay in seconds, and its power on any scale. Both are [..., paths]."""

    delays: Tensor
    powers: Tensor


def prefix_interference(scenario: Scenario, spacing_hz: float, prefix_share: float, count: int, seed: int) -> Tensor:
    """[count, users]: the power of the inter-symbol and inter-carrier interference, over the user's received power.

    `prefix_share` is the cyclic prefix over the symbol's useful time, 1 / `spacing_hz`. The `count` drops are a sample
    of the scenario's model, and not those that another function draws from this seed.
    """
    check_number("spacing_hz", spacing_hz, 0, strict=True)
    check_number("prefix_share", prefix_share, 0)
    return interference_share(delay_profile(scenario, count, seed), spacing_hz, prefix_share)


def interference_share(profile: DelayProfile, spacing_hz: float, prefix_share: float) -> Tensor:
    r"""[...]: that ratio for a receiver that is synchronised to its first path, with data on all subcarriers.

    A path at τ after the first misses the share e = (τ − T_cp) / T of the FFT's window, and keeps the amplitude 1 − e
    on its own subcarrier. Of its power, e comes from the previous symbol, and e (1 − e) from other subcarriers:

    .. math::

        I = \sum_l p_l \, (1 - (1 - e_l)^2) \Big/ \sum_l p_l , \qquad 0 \le e_l \le 1 .
    """
    first_delay = profile.delays.masked_fill(profile.powers == 0, math.inf).amin(-1, keepdim=True)
    missed_share = ((profile.delays - first_delay) * spacing_hz - prefix_share).clamp(0, 1)
    interfering_share = 1 - (1 - missed_share).square()
    return (profile.powers * interfering_share).sum(-1) / profile.powers.sum(-1)


def delay_profile(scenario: Scenario, count: int, seed: int) -> DelayProfile:
    """The paths of `count` drops, [count, users, paths]."""
    check_count("count", count)
    if scenario.model == "rayleigh":
        raise ValueError("The rayleigh model has no paths, and so no delays. Use the cluster or the ray model.")
    if scenario.model in MODELS_3GPP:
        return _of_3gpp(scenario._site(), scenario.system.users, count, seeded(seed))
    return _of_clusters(scenario._clustered(), count, seeded(seed))


def _of_3gpp(site: Site, users: int, count: int, generator: torch.Generator) -> DelayProfile:
    site = site._replace(rx_panel=SMALL_PANEL, tx_panel=SMALL_PANEL)
    delays = []
    powers = []
    for size, seed in seeded_parts(count, users * math.prod(SMALL_PANEL) ** 2, generator):
        paths = draw_paths(site, users, size, seed, times_ms=[0.0])
        delays.append(paths.delays)
        powers.append(abs2(paths.gains).mean((2, 3, 5)))
    return DelayProfile(torch.cat(delays), torch.cat(powers))


def _of_clusters(model: ClusteredChannel, count: int, generator: torch.Generator) -> DelayProfile:
    """The rays of a cluster share one delay, and partly add in phase. So a cluster is one path."""
    rays = model.sample_rays(count, generator)
    clusters = rays.gain.shape[-2]
    powers = []
    for is_this_cluster in torch.eye(clusters, dtype=torch.bool):
        alone = replace(rays, gain=rays.gain * is_this_cluster[:, None])
        powers.append(energy(alone.channel()))
    return DelayProfile(rays.delay[..., 0], torch.stack(powers, -1))
