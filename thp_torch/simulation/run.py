"""Methods side by side on the coded link."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from thp_torch.channels.forecasting import forecast
from thp_torch.csi import CSI
from thp_torch.files.access import PathLike, check_writable
from thp_torch.simulation import remarks
from thp_torch.simulation.adaptation.adapter import LinkAdapter
from thp_torch.simulation.adaptation.margins import Adapter
from thp_torch.simulation.deliveries import Deliveries, Delivery
from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.link_settings import Link, as_link
from thp_torch.simulation.own_transmitter import OwnTransmitter
from thp_torch.simulation.scheme import Scheme, named_schemes
from thp_torch.simulation.setups import setup_for, sizes_for, with_loaded_forecasters
from thp_torch.simulation.simulation import Simulation
from thp_torch.simulation.sionna_rzf import SIONNA_RZF
from thp_torch.simulation.slot import OwnReceiver
from thp_torch.simulation.sounding import Sounding
from thp_torch.simulation.stages import Stage, stages_of
from thp_torch.simulation.swept import LISTED_LINKS, LinkSweep
from thp_torch.solvers.options import checked_flags
from thp_torch.studies.contenders import labels_of
from thp_torch.studies.runner import Runner
from thp_torch.support.checks import check_choice, check_count
from thp_torch.support.memory import explaining_memory
from thp_torch.system import System

MOST_TUNING_DROPS = 48
USUAL_SNRS_DB = (10, 20)


@explaining_memory("The simulation", "Lower tuning_drops, the link's subcarriers, or the number of antennas.")
@torch.no_grad()
def simulate(
    methods: Mapping[str, Any] | Iterable[Any],
    channels: Any = "umi",
    *,
    snr_db: float | Iterable[float] | None = None,
    drops: int = 24,
    system: System | Mapping[str, Any] | None = None,
    link: Link | Mapping[str, Any] | PathLike | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    tuning_drops: int | None = None,
    settings: Mapping[str, Any] | None = None,
    forecaster: Callable[[CSI, int], CSI] | PathLike = forecast,
    adapter: Adapter | PathLike | None = None,
    transmitter: OwnTransmitter | None = None,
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
        methods: anything that `precoder` takes, or a `Scheme`, which gives a method its own parts; as a list, or under
            your own names. One that is given by name designs for the throughput, with the link's subband as its
            `rx_subband` and with feedback="auto", as far as it takes those. "sionna-rzf" is Sionna's zero-forcing.
        channels: "umi", "uma", "rma", "cluster", "ray", or a Scenario. Or your own histories, as a file or as
            [samples, times, subcarriers, users, rx, tx], whose times are the link's `interval_ms` apart. The last
            third of the samples is for tuning.
        snr_db: a subcarrier's power over the noise; by default 10 and 20, or 20 with `sweep`. A link with `power_dbm`
            takes none.
        system: a System, or some of its arguments. By default that of a module among the methods, or the paper's.
        link: a `Link`, a mapping of its attributes, or a YAML file of them.
        sweep: any number of the link with its values, as in {"evm": [0, 0.035]}. It runs at one SNR. With the
            interval, the age stays the same number of intervals. To change several attributes, list those of each
            point, as in {"link": [{}, {"evm": 0.035, "phase_noise_deg": 2}]}; the points are then numbered from 0.
        tuning_drops: by default as many as `drops`, and at most 48.
        settings: those that are not to be tuned, such as {"pilots": 32}; or such a mapping under each method's name.
            They are streams, pilots, degree, chains, subband and phase_pilots as for `Slot`; margin_db; and the
            loading of RZF.
        forecaster: called as `forecaster(soundings, ahead)`, like `forecast`. A `Forecaster` may be given as its
            file, or as "learned-forecast" for the shipped one.
        adapter: called as `adapter(design, csi, soundings)`, with the forecast and its soundings. It returns
            each user's margin in dB, to which a common one is tuned; or the result of `select_mcs`. A `LinkAdapter`
            does this, and may be given as its file, or as "link-adapter" or "link-adapter-beams" for a shipped one.
        transmitter, receiver: as for `Slot`.
        impairments: also find what each of the link's impairments costs.
        network, shard, options: as for `benchmark`.
        out: a folder for the table, the CSV and the plots. A simulation that was stopped resumes from what is there.

    Returns:
        A mapping from each method, and then from each swept value, to its `delivered` bit/s/Hz, its share of
        `lost_blocks`, its `settings`, the bit/s/Hz of `each_drop` and `each_user`, and the users' `percentile(p)`.
        It prints as tables, and has `difference`, `rows()`, `latex()` and `save(out)`.

    >>> import thp_torch as thp
    >>> results = thp.simulate(["zf"], "ray", snr_db=10, drops=2, link={"subcarriers": 12}, verbose=False)
    >>> results["zf"][10].delivered.value > 0
    True
    """
    runner = Runner(out, shard, verbose)
    if out is not None:
        check_writable(Path(out) / "simulation.csv")
    link = as_link(link)
    swept = LinkSweep.of(sweep, snr_db, link, USUAL_SNRS_DB)
    wanted = checked_flags(options)
    drops = check_count("drops", drops)
    tuning_drops = min(drops, MOST_TUNING_DROPS) if tuning_drops is None else check_count("tuning_drops", tuning_drops)
    call = Scheme(
        None, forecaster=forecaster, adapter=adapter, transmitter=transmitter, receiver=receiver, settings=settings
    )
    schemes = _completed(named_schemes(methods), call)
    sizes = sizes_for(system, channels, schemes.values())

    def source_for(own_link: Link, soundings: list[Sounding]) -> DropSource:
        return DropSource.of(channels, sizes, own_link, drops, tuning_drops, seed, soundings)

    make_setup = partial(setup_for, asked_sizes=sizes.asked, options=options, network=network)
    stages = stages_of(swept, link, schemes, source_for, make_setup)
    source = stages[0].source
    cautions = remarks.to_warn_of(stages)
    for remark in cautions:
        warnings.warn(remark, stacklevel=4)
    runner.say(f"{source.system}\n{source.link}\nDrops {source.drops}, and {source.tuning_drops} others for tuning.")

    found = _run(stages, runner, impairments)
    deliveries = {name: {value: found[name, value] for value in swept.changes} for name in schemes}
    results = Deliveries(swept.axis, deliveries, _labels(schemes), swept.snr_db, source.words())
    if swept.axis == LISTED_LINKS:
        of_the_call = {name: value for name, value in link._changes().items() if name in swept.changed_names()}
        results = replace(results, link_changes={x: of_the_call | each for x, each in swept.changes.items()})
    if "power_dbm" not in swept.changed_names():
        results = replace(results, power_dbm=link.power_dbm)
    said = [*remarks.on_everything(results, stages, link, wanted), *cautions]
    results = replace(results, remarks=tuple(said))
    if out is not None and runner.ranks.is_leader:
        results.save(out)
    return results


def _completed(schemes: Mapping[str, Scheme], call: Scheme) -> dict[str, Scheme]:
    """Each scheme with the call's parts where it has none, with all its fixed settings, and with its files loaded."""
    given = call.settings or {}
    by_method = {check_choice("method", name, schemes): own for name, own in given.items() if isinstance(own, Mapping)}
    common = {name: value for name, value in given.items() if name not in by_method}
    completed = {}
    for name, scheme in schemes.items():
        scheme = scheme._completed(call)
        fixed = {**common, **by_method.get(name, {}), **(scheme.settings or {})}
        is_file = isinstance(scheme.adapter, str | os.PathLike)
        adapter = LinkAdapter.load(scheme.adapter) if is_file else scheme.adapter  # type: ignore[arg-type]
        completed[name] = replace(scheme, settings=fixed, adapter=adapter)
    return with_loaded_forecasters(completed)


def _run(stages: list[Stage], runner: Runner, impairments: bool) -> dict[tuple[str, float], Delivery]:
    """The delivery of each scheme at each swept value."""
    work = []
    for source, points in stages:
        cases = {(setup.name, x): (setup, point.snr_db) for x, point in points.items() for setup in point.setups}
        work.append((Simulation(source, runner, impairments), cases))
    total = sum(len(set(cases.values())) * simulation.steps_of_case() for simulation, cases in work)
    found: dict[tuple[str, float], Delivery] = {}
    with runner.progress("Simulation", total, "slot"):
        for simulation, cases in work:
            deliveries = simulation.run(list(dict.fromkeys(cases.values())))
            found |= {name_and_value: deliveries[case] for name_and_value, case in cases.items()}
    return found


def _labels(schemes: Mapping[str, Scheme]) -> dict[str, str]:
    labels = labels_of({name: scheme.method for name, scheme in schemes.items()})
    return {name: f"{label}, unadapted" if label == SIONNA_RZF else label for name, label in labels.items()}
