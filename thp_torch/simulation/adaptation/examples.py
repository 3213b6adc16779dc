"""What a link adapter is trained on: each user's features, and the bits that it would decode at every margin."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thp_torch.simulation.adaptation.features import user_features
from thp_torch.simulation.adaptation.margins import USUAL_MARGIN_DB
from thp_torch.simulation.chain import decide
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.drops import DropSource, is_mixture
from thp_torch.simulation.expected import expected_bits
from thp_torch.simulation.link_settings import Link, check_used
from thp_torch.simulation.scheme import Scheme, Setup, completed_schemes
from thp_torch.simulation.settings import first_settings
from thp_torch.simulation.setups import read_traits, setup_for, sizes_for, with_loaded_forecasters
from thp_torch.simulation.station import BaseStation
from thp_torch.support.progress import progress

FEWEST_BITS = 1e-4  # keeps a case that delivers nothing from a division by zero


class Examples(NamedTuple):
    """One for each user in each drop, of each method at each SNR."""

    features: Tensor  # [..., FEATURES]
    bits: Tensor  # [..., margins], at each of `MARGINS_DB`


@torch.no_grad()
def examples_for(
    methods: Mapping[str, Any] | Iterable[Any],
    channels: Any,
    system: Any,
    link: Link,
    snrs_db: Sequence[float] | None,
    drops: int,
    seed: int,
    verbose: bool,
) -> Examples:
    """With one axis for all examples. The arguments are those of `LinkAdapter.fit`; physical units have no SNR."""
    built_in_parts = Scheme(None, forecaster=None, adapter=None, receiver=None)
    schemes = completed_schemes(methods, built_in_parts)
    if any(scheme.adapter is not None for scheme in schemes.values()):
        raise ValueError("A Scheme that an adapter is fitted on cannot have an adapter of its own. Leave that out.")
    schemes = with_loaded_forecasters(schemes)
    found = []
    for own_channels, own_link, own_drops, own_seed in _mixture(channels, link, drops, seed):
        sizes = sizes_for(system, own_channels, schemes.values())
        source = DropSource.of(own_channels, sizes, own_link, drops=0, tuning_drops=own_drops, seed=own_seed)
        setups = [setup_for(name, scheme, source, source.link, sizes.asked, {}) for name, scheme in schemes.items()]
        check_used(link._changes(), [setup.link for setup in setups])
        found.append(_of_source(source, setups, snrs_db or [source.snr_db_of(source.link)], verbose))
    return Examples(torch.cat([each.features for each in found]), torch.cat([each.bits for each in found]))


def _mixture(channels: Any, link: Link, drops: int, seed: int) -> Iterator[tuple[Any, Link, int, int]]:
    """The channels, the link, the number of drops and the seed of each part."""
    if not is_mixture(channels):
        yield channels, link, drops, seed
        return
    total_weight = sum(scenario.weight for scenario in channels)
    for place, scenario in enumerate(channels):
        own_link = replace(link, subcarriers=scenario.subcarriers) if scenario.subcarriers > 1 else link
        yield scenario, own_link, math.ceil(drops * scenario.weight / total_weight), seed + place


def _of_source(source: DropSource, setups: Sequence[Setup], snrs_db: Sequence[float], verbose: bool) -> Examples:
    """The bits are scaled to a mean of 1 for each method and SNR, so that all of those count alike."""
    read_traits(setups, source, snrs_db[0])
    features = []
    bits = []
    with progress("Link adapter", source.tuning_drops, "drop", show=verbose) as bar:
        for part in source.parts(for_tuning=True):
            chunk = source.chunk(part, for_tuning=True)
            cases = [_of_chunk(setup, chunk, snr_db) for setup in setups for snr_db in snrs_db]
            features.append(torch.stack([case.features for case in cases]))
            bits.append(torch.stack([case.bits for case in cases]))
            bar.update(len(part))
    by_case = torch.cat(bits, 1).float()  # [cases, drops, users, margins]
    scaled = by_case / (by_case.mean((1, 2, 3), keepdim=True) + FEWEST_BITS)
    return Examples(torch.cat(features, 1).flatten(0, 2), scaled.flatten(0, 2))


def _of_chunk(setup: Setup, chunk: Chunk, snr_db: float) -> Examples:
    """[drops, users, ...], with the usual settings."""
    settings = first_settings(setup) | {"margin_db": USUAL_MARGIN_DB}
    decision = decide(setup, chunk, snr_db, settings)
    soundings = decision.soundings
    last_error = BaseStation(setup, settings, snr_db, chunk.seed, chunk.memo).last_error(soundings)
    features = user_features(decision.design, decision.csi, soundings, last_error)
    return Examples(features, expected_bits(setup, chunk, snr_db, settings))
