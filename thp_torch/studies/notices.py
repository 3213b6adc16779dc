"""What a benchmark tells its user: before it runs, and in the remarks under its tables."""

import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from thp_torch.channels.nulls import announce_nulls
from thp_torch.link.power import POWER_TOLERANCE
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.blocked import count_blocked_users, warn_of_blocked_users
from thp_torch.studies.contenders import remarks_on
from thp_torch.studies.entries import Entry
from thp_torch.studies.evaluation import Evaluation
from thp_torch.studies.measure import chunks
from thp_torch.studies.runner import Runner
from thp_torch.studies.sizes import SYSTEM_FIELDS
from thp_torch.studies.sources import Source
from thp_torch.studies.sweeps import Point

SHARED_BY_OPTION = {"subband": "a precoder", "rx_subband": "a receive filter"}
MINUTE = 60
HOUR = 3600
LONGEST_IN_A_UNIT = 90  # seconds or minutes; a longer time is given in the next unit


def check_groups(wanted: Mapping[str, Any], entries: Iterable[Entry], point: Point) -> None:
    """Refuse groups of subcarriers where there are none, and warn of the methods that cannot form them."""
    made = {entry.label: entry.at(point) for entry in entries}
    for option, shared in SHARED_BY_OPTION.items():
        size = wanted.get(option, 1)
        if size > 1 and not point.samples.wideband:
            raise ValueError(f"{option} needs channels with subcarriers. Give such ones, or draw several subcarriers.")
        others = [label for label, each in made.items() if isinstance(each, Precoder) and getattr(each, option) < size]
        if others:
            warnings.warn(
                f"{', '.join(others)} cannot share {shared} among {size} subcarriers, and so has an advantage.",
                stacklevel=4,
            )


def introduce(runner: Runner, source: Source, first: Point) -> None:
    """The sizes, and what is unusual in a user's channels."""
    if runner.ranks.is_leader and isinstance(source.channels, Tensor):  # drawn users are never blocked
        truths = (first.samples.load(part)[1] for part in chunks(first.samples.shape))
        warn_of_blocked_users(sum(count_blocked_users(first.system, truth) for truth in truths))
    runner.say(f"{first.system}\nChannels {source.samples}; error_std {first.error_std:g}.")
    if runner.is_speaking and source.live is not None:
        announce_nulls(source.live)


def say_how_long(runner: Runner, evaluations: Sequence[Evaluation]) -> None:
    """What is saved already, and the time for the rest, from a trial of each method on a few channels."""
    if not runner.is_speaking:
        return
    to_do = [each for each in evaluations if each.samples_to_design()]
    older = runner.count_of_other_versions() if to_do else 0
    if older:
        runner.say(f"{older} saved points are from another version of thp_torch. They are kept, but measured anew.")
    finished = len(evaluations) - len(to_do)
    if finished:
        runner.say(
            f"Resuming: {finished} of the {len(evaluations)} points are finished, and keep the times measured earlier."
        )
    if not to_do:
        return
    pace = {}  # the seconds for a sample, which depend on the method and the sizes
    seconds = 0.0
    for each in to_do:
        case = (each.name, each.point.system)
        if case not in pace:
            pace[case] = each.seconds_per_sample()
        seconds += pace[case] * each.samples_to_design()
    fewer = "samples or subcarriers" if to_do[0].point.samples.wideband else "samples"
    runner.say(f"This will take about {_duration(seconds)}. Fewer {fewer} would shorten it.")


def _duration(seconds: float) -> str:
    if seconds < LONGEST_IN_A_UNIT:
        return f"{math.ceil(seconds)} s"
    if seconds < LONGEST_IN_A_UNIT * MINUTE:
        return f"{seconds / MINUTE:.0f} minutes"
    return f"{seconds / HOUR:.1f} hours"


def remarks_on_methods(
    wanted: Mapping[str, Any], evaluations: Sequence[Evaluation], asked: Collection[str]
) -> tuple[str, ...]:
    """On the options and the fields of the system that some methods do not follow."""
    remarks = list(remarks_on(wanted, {each.label: each.method for each in evaluations}))
    for each in evaluations:
        differences = _differences_from_system(each, asked)
        if differences:
            remarks.append(f"{each.label} has its own {', '.join(differences)}.")
    return tuple(remarks)


def _differences_from_system(evaluation: Evaluation, asked: Collection[str]) -> list[str]:
    """What a module's system says, and what its design shows: a user's code may not read its system at all."""
    system = evaluation.point.system
    own = evaluation.method.system if isinstance(evaluation.method, Precoder) else system
    found = {name: getattr(own, name) for name in SYSTEM_FIELDS if getattr(own, name) != getattr(system, name)}
    design = evaluation.example
    antennas, chains = design.tx_analog.shape[-2:]
    if chains > own.tx_chains and (chains < antennas or "tx_chains" in asked):  # a fully digital one is a known case
        found["tx_chains"] = chains
    orders = torch.unique(design.stream_qam).tolist()
    if not set(orders) <= set(own.user_qam):
        found["qam"] = "/".join(map(str, orders))
    is_mask = not isinstance(own.connection, str)
    return [name if name == "connection" and is_mask else f"{name}={value}" for name, value in found.items()]


def remarks_on_results(evaluations: Iterable[Evaluation], source: Source) -> tuple[str, ...]:
    """On designs that exceed their budget, and on intervals that are not taken over the samples."""
    highest: dict[str, float] = {}
    for each in evaluations:
        highest[each.label] = max(each.highest_power, highest.get(each.label, 0.0))
    remarks = over_budget(highest)
    if source.windows is not None:
        histories = len(source.windows.histories.unique())
        if histories == 1:
            remarks.append(f"The {source.samples} samples are windows of one history, so there are no intervals.")
        else:
            remarks.append(f"The intervals are over the {histories} histories, not their {source.samples} windows.")
    return tuple(remarks)


def over_budget(highest_powers: Mapping[str, float]) -> list[str]:
    """A remark on each method whose highest power, over the budget, is above 1."""
    return [
        f"{label} sends up to {power:.3g} times the power budget, so its results are too good. "
        "Scale its designs with design.with_power(csi.power)."
        for label, power in highest_powers.items()
        if power > 1 + POWER_TOLERANCE
    ]
