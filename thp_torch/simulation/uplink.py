"""The uplink pilots by which the base station measures a channel: how many symbols they take, and their noise.

One OFDM symbol carries up to 8 ports, and the base station listens on as many beams as it has RF chains. A user sends
on at most its RF chains at once, and splits its power P among the n ports that it sends. An entry of the channel in
orthonormal beams is then measured with the noise variance n σ² / P.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.system import System

PORTS_IN_SYMBOL = 8


class UplinkPilots(NamedTuple):
    """Those of one measurement."""

    symbols: int
    ports_at_once: tuple[int, ...]  # of each user

    def noise_std(self, receiver_noise_std: float, uplink_db: float) -> Tensor:
        """[users]: of a measured entry. `uplink_db` is a user's power over the base station's, which is 1."""
        power_of_port = 10 ** (uplink_db / 10) / torch.tensor(self.ports_at_once, dtype=torch.float64)
        return receiver_noise_std / power_of_port.sqrt()


def for_a_sweep(system: System) -> UplinkPilots:
    """The whole channel: every antenna of every user, on each set of beams that the base station must listen on."""
    wiring = system.wiring
    is_on_one_chain = wiring.sum(1) == 1
    largest_subarray = int(wiring[is_on_one_chain].sum(0).max())  # only its own chain can hear it
    listening_rounds = max(math.ceil(system.tx_antennas / system.tx_chains), largest_subarray)
    return _scheduled(system.user_antennas, system.user_chains, listening_rounds)


def behind_beams(system: System) -> UplinkPilots:
    """The effective channel FHT: a port for each of a user's RF chains, heard on all the base station's at once."""
    return _scheduled(system.user_chains, system.user_chains, listening_rounds=1)


def _scheduled(ports: Sequence[int], chains: Sequence[int], listening_rounds: int) -> UplinkPilots:
    """In the fewest symbols, over which each user spreads its ports evenly."""
    by_the_symbols = math.ceil(sum(ports) / PORTS_IN_SYMBOL)
    by_the_chains = max(math.ceil(own / own_chains) for own, own_chains in zip(ports, chains, strict=True))
    sending_rounds = max(by_the_symbols, by_the_chains)
    ports_at_once = tuple(math.ceil(own / sending_rounds) for own in ports)
    return UplinkPilots(sending_rounds * listening_rounds, ports_at_once)
