"""Methods side by side on the coded link."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from thp_torch.channels.forecasting import forecast
from thp_torch.csi import CSI
from thp_torch.files.access import PathLike, check_writable
from thp_torch.simulation.adapter import LinkAdapter
from thp_torch.simulation.contenders import made
from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.link import Link, as_link
from thp_torch.simulation.results import Deliveries, Delivery
from thp_torch.simulation.slot import OwnReceiver
from thp_torch.simulation.study import Study
from thp_torch.simulation.trial import Adapter
from thp_torch.simulation.tuning import Settings, check_fixed
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.options import checked_flags
from thp_torch.studies.contenders import labels_of, named, remarks_on
from thp_torch.studies.sweeps import Sweep
from thp_torch.support.checks import check_choice, check_count
from thp_torch.support.memory import explaining_memory
from thp_torch.support.progress import progress
from thp_torch.system import System

MOST_TUNING_DROPS = 48


@explaining_memory("The simulation", "Lower tuning_drops, or the link's subcarriers.")
@torch.no_grad()
def simulate(
    methods: Mapping[str, Any] | Iterable[Any],
    channels: Any = "umi",
    *,
    snr_db: float | Iterable[float] | None = None,
    drops: int = 24,
    system: System | Mapping[str, Any] | None = None,
    link: Link | Mapping[str, Any] | PathLike | None = None,
    sweep: Mapping[str, Iterable[float]] | None = None,
    tuning_drops: int | None = None,
    settings: Mapping[str, Any] | None = None,
    forecaster: Callable[[CSI, int], CSI] = forecast,
    adapter: Adapter | PathLike | None = None,
    receiver: OwnReceiver | None = None,
    impairments: bool = False,
    network: Any = None,
    seed: int = 0,
    shard: bool = False,
    out: PathLike | None = None,
    verbose: bool = True,
    **options: Any,
) -> Deliveries:
    """Count the bits that each method delivers over a coded link. It needs Sionna.

    Each drop goes through noisy soundings, the forecast, the design, the choice of the MCS, an LDPC code, pilots, the
    moving channel, the users' receivers and the decoder. Each method's settings are first tuned on other drops.

    Args:
        methods: anything that `precoder` takes, or "sionna-rzf"; as a list, or under your own names. One that is given
            by name designs for the throughput, with the link's subband as its `rx_subband` and with feedback="auto",
            as far as it takes those.
        channels: "umi", "uma", "rma", "cluster", "ray", or a Scenario. Or your own histories, as a file or as
            [samples, times, subcarriers, users, rx, tx], whose times are the link's `interval_ms` apart.
        snr_db: a subcarrier's power over the noise; by default 10 and 20, or 20 with `sweep`.
        system: a System, or some of its arguments. By default that of a module among the methods, or the paper's.
        link: a `Link`, a mapping of its attributes, or a YAML file of them.
        sweep: {"speed_kmh": [...]}, at one SNR, in place of the sweep over the SNR.
        tuning_drops: by default as many as `drops`, and at most 48.
        settings: those that are not to be tuned, such as {"pilots": 32}; or such a mapping under each method's name.
            They are streams, pilots, degree, chains and subband as for `Slot`, margin_db, and the loading of RZF.
        forecaster: called as `forecaster(soundings, ahead)`, like `forecast`.
        adapter: called as `adapter(design, csi, soundings)`, with the forecast and its soundings. It returns
            each user's margin in dB, to which a common one is tuned; or the result of `select_mcs`. A `LinkAdapter`
            does this, and may be given as its file, or as "link-adapter" for the shipped one.
        receiver: as for `Slot`.
        impairments: also find what each of the link's impairments costs.
        network, shard, options: as for `benchmark`.
        out: a folder for the table, the CSV and the plots. A simulation that was stopped goes on from what is there.

    Returns:
        A mapping from each method, and then from each swept value, to its `delivered` bit/s/Hz, its share of
        `lost_blocks`, and its `settings`. It prints as tables, and has `difference`, `rows()` and `save(out)`.

    >>> import thp_torch as thp
    >>> results = thp.simulate(["zf"], "ray", snr_db=10, drops=2, link={"subcarriers": 12}, verbose=False)
    >>> results["zf"][10].delivered.value > 0
    True
    """
    methods = named(methods)
    is_leader = not shard or dist.get_rank() == 0
    folder = None if out is None else check_writable(Path(out) / "simulation.csv").parent
    snr_db = ((10, 20) if sweep is None else 20) if snr_db is None else snr_db
    swept = Sweep.of(sweep, snr_db, axes=("snr_db", "speed_kmh"))
    fixed = _fixed_for(methods, settings or {})
    wanted = checked_flags(options)
    adapter = LinkAdapter.load(adapter) if isinstance(adapter, str | os.PathLike) else adapter
    drops = check_count("drops", drops)
    tuning_drops = min(drops, MOST_TUNING_DROPS) if tuning_drops is None else check_count("tuning_drops", tuning_drops)
    if system is None:
        system = next((each.system for each in methods.values() if isinstance(each, Precoder)), None)
    source = DropSource.of(channels, system, as_link(link), forecaster, drops, tuning_drops, seed)
    modules = {name: made(method, source.system, source.link, options, network) for name, method in methods.items()}
    labels = labels_of(methods)
    if swept.axis == "snr_db":
        stages = [(source, {x: x for x in swept.values})]
    else:
        stages = [(source.at_speed(x), {x: swept.snr_db}) for x in swept.values]
    if is_leader and verbose:
        print(f"{source.system}\n{source.link}\nDrops {source.drops}, and {source.tuning_drops} others for tuning.")
    total = len(modules) * len(swept.values) * (source.drops + Study.TUNING_COST * source.tuning_drops)
    found: dict[str, dict[float, Delivery]] = {name: {} for name in modules}
    with progress("Simulation", total, "slot", show=is_leader and verbose) as bar:
        for stage, snrs_db in stages:
            study = Study(stage, adapter, receiver, impairments, folder, shard, bar.update)
            for (name, x), delivery in study.run(modules, snrs_db, fixed).items():
                found[name][x] = delivery
    remarks = remarks_on(wanted, {labels[name]: module for name, module in modules.items()})
    results = Deliveries(swept.axis, found, labels, swept.snr_db, source.words(), remarks)
    if is_leader and folder is not None:
        results.save(folder)
    return results


def _fixed_for(methods: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Settings]:
    """Each method's fixed settings: the common ones, and its own."""
    own = {check_choice("method", name, methods): x for name, x in settings.items() if isinstance(x, Mapping)}
    common = {name: value for name, value in settings.items() if name not in own}
    return {name: check_fixed(common | dict(own.get(name, {}))) for name in methods}
