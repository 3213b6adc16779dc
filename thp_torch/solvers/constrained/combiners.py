"""Rotating the users' analog combiners towards the paths that stay alike over a subband.

F was designed as if each subcarrier had its own precoder. Under a shared one, what matters more is how little a
user's channel behind F changes within a group. So these rounds also take a gradient step in the phases of F.
"""

from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.directions import turn
from thp_torch.blocks.state import per_sample
from thp_torch.solvers.constrained.band import Band, GroupPrecoder, Reception
from thp_torch.solvers.constrained.rounds import MOMENTUM, chosen, damped, extrapolated, mean_rows, solved
from thp_torch.solvers.fixed_analog import whitener
from thp_torch.structure.streams import split_streams

FIRST_STEP = 0.3  # the root mean square rotation of a user's phases, in radians; it falls to zero over the rounds
SMOOTHING = 0.8  # the share of the last direction in the next
FLAT = 1e-12  # a squared gradient below this is rounding, as on a flat channel, and is not scaled up


def with_rotated_combiners(
    at_antennas: Band, rx_analog: Tensor, shared: GroupPrecoder, count: int, ridge: float
) -> tuple[Tensor, GroupPrecoder]:
    """The best F [S, 1, users, rx_chains, rx_antennas] of `count` rounds, and its precoder.

    The channel of `at_antennas` has a row for each receive antenna, and not for each RF chain.
    """
    best = shared
    best_analog = rx_analog
    earlier = shared
    least = None
    weights = None
    direction = torch.zeros_like(rx_analog.real)
    for index in range(count):
        whiteners = whitener(rx_analog, ridge)
        combiners = whiteners @ rx_analog
        band = replace(at_antennas, channel=combiners[:, :, None] @ at_antennas.channel)
        reception = band.receive(shared, None)
        cost = band.cost(reception.errors.detach()).sum(1, keepdim=True)  # F ties the groups together
        if least is None:
            least = torch.full_like(cost, torch.inf)
        is_better = cost < least
        best = chosen(is_better, shared, best)
        best_analog = rx_analog.where(per_sample(is_better, rx_analog), best_analog)
        least = cost.fmin(least)

        weights = damped(band, band.weights(reception.errors), weights)
        descent = whiteners.mH @ _negative_gradient(at_antennas, combiners, shared, reception, weights)
        angles = _at_unit_size((descent * rx_analog.conj()).imag)
        direction = SMOOTHING * direction + (1 - SMOOTHING) * angles
        step_size = FIRST_STEP * (1 - index / count)
        rx_analog = turn(rx_analog, step_size * direction)

        mean = mean_rows(band, reception.filters, weights, prices=None)
        step = solved(mean, shared.order, shared.plain_count)
        shared = extrapolated(step, earlier, MOMENTUM if index else 0.0)
        earlier = step
    return best_analog, best


def _negative_gradient(
    band: Band, combiners: Tensor, shared: GroupPrecoder, reception: Reception, weights: Tensor
) -> Tensor:
    """Of Σ w · MSE in the whitened combiner X, with P and V held: −Σ Pᴴ w (leakage · (HV)ᴴ + noise · PX)."""
    weighted = reception.filters * split_streams(weights[..., None], band.streams)
    leakage = reception.leakage
    towards_chains = (leakage.flatten(2, 4) @ shared.precoder.mH).unflatten(2, leakage.shape[2:5])
    # The axes are the sample, group, subcarrier, user, stream k, receive chains r and q, transmit chain and antenna.
    interference = torch.einsum("sgnmrc,sgnmac->smra", weighted.mH @ towards_chains, band.channel.conj())
    noisy = weighted.conj() * reception.noise[..., None, None]
    noise = torch.einsum("sgnmkr,sgnmkq->smrq", noisy, reception.filters)
    return -(interference[:, None] + noise[:, None] @ combiners)


def _at_unit_size(angles: Tensor) -> Tensor:
    return angles * (angles.square().mean((-2, -1), keepdim=True) + FLAT).rsqrt()
