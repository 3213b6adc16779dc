"""The controls of a network, which show what learning gives: its untrained copy, and BCD cut off at its run time."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch

from thp_torch.solvers.base import Precoder, configure, options_of
from thp_torch.solvers.bcd import BCD, is_default_reference
from thp_torch.solvers.custom import with_settings
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.saving.architecture import NetworkLayout
from thp_torch.solvers.saving.settings import apply_attributes, attributes_of
from thp_torch.studies.contenders import isolated
from thp_torch.studies.entries import Entry
from thp_torch.studies.evaluation import Evaluation
from thp_torch.studies.measure import CHUNK_SAMPLES
from thp_torch.studies.runner import Runner
from thp_torch.studies.sweeps import Point
from thp_torch.support.seeds import own_draws

PROBE_ITERATIONS = 20
TIMING_REPEATS = 5
LEAST_PROBE_SHARE = 0.1  # of the probe's time that its iterations are taken to need, however noisy the clock is


class Timing(NamedTuple):
    """Seconds for one chunk."""

    network: float
    initialisation: float  # BCD with no iteration
    probe: float  # BCD with PROBE_ITERATIONS


def controls_for(
    rows: Mapping[str, Mapping[float, Evaluation]], cutoff: int | None, runner: Runner
) -> dict[str, Entry]:
    """For each network: its untrained copy, and BCD cut off at its run time at the first point (or after `cutoff`)."""
    found = {}
    for name, row in rows.items():
        first = next(iter(row.values()))
        network = first.method
        if not isinstance(network, Unfolded):
            continue
        untrained = _untrained(network)
        if untrained is not None:
            found[f"{name}, untrained"] = _beside(row, f"{first.label}, untrained", untrained)
        if not all(is_default_reference(each.point.system, each.point.samples.wideband) for each in row.values()):
            continue
        iterations = _iterations_in_time_of(first, network, runner) if cutoff is None else cutoff
        label = f"bcd, {iterations} iterations"
        if all(other.label != label for other in found.values()):
            control_name = f"{label}, the time of {name}" if cutoff is None else label
            found[control_name] = _beside(row, label, BCD(network.system, iterations, robust=network.robust))
    return found


def _beside(row: Mapping[float, Evaluation], label: str, control: Precoder) -> Entry:
    """A control, which has at each point the system of the network that it belongs to."""
    systems = {each.point.system: each.method.system for each in row.values() if isinstance(each.method, Precoder)}
    return Entry(label, lambda point: with_settings(control, system=systems[point.system]))


def _untrained(network: Unfolded) -> Precoder | None:
    """The same layers with their first weights; None if they have none, or cannot be made without arguments."""
    layout = NetworkLayout.of(network)
    if not layout.is_unfolded or next(network.parameters(), None) is None:
        return None
    classes = {type(layer).__name__: type(layer) for layer in network.layers}
    try:
        with own_draws(0):
            untrained = layout.network(network.system, classes)  # type: ignore[arg-type]
    except ValueError:
        return None
    apply_attributes(untrained, attributes_of(network))
    configure(untrained, **vars(options_of(network)))
    return untrained


def _iterations_in_time_of(evaluation: Evaluation, network: Unfolded, runner: Runner) -> int:
    """By the leader's clock. The number is saved, so that a benchmark resumes with the same control."""
    point = evaluation.point
    key = evaluation.bench.key(point, time_of=evaluation.name, settings=evaluation.identity)
    return int(runner.saved(key, lambda: runner.ranks.broadcast(_timed_iterations(network, point)), together=True))


@torch.no_grad()
def _timed_iterations(network: Unfolded, point: Point) -> int:
    csi, _ = point.samples.first(CHUNK_SAMPLES)
    initialisation = BCD(network.system, 0)
    probe = BCD(network.system, PROBE_ITERATIONS)

    def seconds(method: Callable[..., object]) -> float:
        start = time.perf_counter()
        method(csi)
        return time.perf_counter() - start

    with isolated(network) as design_of:
        rounds = [Timing(seconds(design_of), seconds(initialisation), seconds(probe)) for _ in range(TIMING_REPEATS)]
    best = Timing(*map(min, zip(*rounds, strict=True)))
    of_iterations = max(best.probe - best.initialisation, LEAST_PROBE_SHARE * best.probe)
    return max(1, round(PROBE_ITERATIONS * (best.network - best.initialisation) / of_iterations))
