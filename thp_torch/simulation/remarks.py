"""What must be said beside a simulation's results: unequal comparisons, unused settings, and the link's limits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from thp_torch.channels.delay_spread import prefix_interference
from thp_torch.channels.scenarios import Scenario
from thp_torch.simulation.adaptation.margins import MARGINS_DB
from thp_torch.simulation.deliveries import Deliveries
from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.histories import Histories
from thp_torch.simulation.link_settings import CYCLIC_PREFIX, Link
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.settings import design_choices, first_settings
from thp_torch.simulation.sionna_rzf import SionnaRZF
from thp_torch.simulation.sounding import amplitude_of_each_user
from thp_torch.simulation.stages import Point, Stage
from thp_torch.simulation.swept import AXES, LISTED_LINKS
from thp_torch.solvers.base import options_of
from thp_torch.studies.contenders import remarks_on
from thp_torch.studies.notices import over_budget
from thp_torch.system import System

MANY_LOST_BLOCKS = 0.3  # a tuned link loses a tenth to a fifth
COMPARED_FIELDS = ("tx_chains", "rx_chains", "streams", "connection", "power_limit")
PREFIX_DROPS = 32  # over which the interference of late paths is averaged
NOTABLE_NOISE_RISE_DB = 0.5


def on_everything(results: Deliveries, stages: Sequence[Stage], asked: Link, options: Mapping[str, Any]) -> list[str]:
    """`asked` is the call's link, and `options` are the methods' options that the call gave."""
    labels = results.labels
    points = [point for stage in stages for point in stage.points.values()]
    setups = points[0].setups
    said = [
        *remarks_on(options, {labels[setup.name]: setup.precoder for setup in setups}),
        *_on_the_methods(results, setups, stages[0].source.system),
        *_on_the_sweep(results, points),
    ]
    for source, own_points in stages:
        strongest = max(own_points.values(), key=lambda point: point.snr_db)
        said += _on_the_channels(source, asked, strongest)
    return list(dict.fromkeys(said))


def _on_the_methods(results: Deliveries, setups: Sequence[Setup], system: System) -> Iterator[str]:
    """Where the comparison is unequal, or a method is not at its best."""
    labels = results.labels
    yield from _on_ideal_soundings(setups, labels)
    yield from _on_receive_filters(setups, labels)
    yield from _on_systems(setups, labels, system)
    yield from _on_unused_settings(setups, labels)
    highest_powers = {labels[name]: max(each.highest_power or 0 for each in results[name].values()) for name in results}
    yield from over_budget(highest_powers)
    for setup in setups:
        points = results[setup.name]
        if "margin_db" not in setup.fixed and any(x.settings["margin_db"] >= MARGINS_DB[-1] for x in points.values()):
            yield (
                f"The tuning gave {labels[setup.name]} its widest margin, {float(MARGINS_DB[-1]):g} dB. Its predicted "
                "SINRs are far too high, and a wider margin_db in `settings` may deliver more."
            )
        failing = [x for x in points if points[x].lost_blocks > MANY_LOST_BLOCKS]
        if failing:
            places = ", ".join(AXES[results.axis].heading.format(x) for x in failing)
            yield f"{labels[setup.name]} loses over {MANY_LOST_BLOCKS:.0%} of its blocks at {places}. {_remedy(setup)}"


def _on_ideal_soundings(setups: Sequence[Setup], labels: Mapping[str, str]) -> Iterator[str]:
    ideal = [setup for setup in setups if setup.sounding.kind == "ideal"]
    if ideal:
        whom = "every method" if len(ideal) == len(setups) else _listed(ideal, labels)
        yield (
            f"Ideal soundings give {whom} all antenna pairs for free: in no airtime, and with a noise that does not "
            'follow the SNR. A link with sounding="beams" or "sweep" pays for them.'
        )


def _on_receive_filters(setups: Sequence[Setup], labels: Mapping[str, str]) -> Iterator[str]:
    widest = max(setup.traits.rx_subband for setup in setups)
    for setup in setups:
        label = labels[setup.name]
        if isinstance(setup.precoder, SionnaRZF):
            yield f'{label} is not adapted to this link, and loses much of the slot to pilots. Compare with "rzf".'
        elif setup.traits.rx_subband == 1 and widest > 1:
            yield (
                f"The comparison is unequal: {label} does not design one receive filter for many subcarriers, as "
                f"others here do, so its users need more pilots. Give it rx_subband={widest} if it takes that, or put "
                f'our digital stage behind its analog beams: thp.precoder("separate", system, analog=..., '
                f"rx_subband={widest})."
            )


def _on_systems(setups: Sequence[Setup], labels: Mapping[str, str], system: System) -> Iterator[str]:
    for setup in setups:
        own = setup.served
        differing = [name for name in COMPARED_FIELDS if getattr(own, name) != getattr(system, name)]
        if differing:
            yield f"{labels[setup.name]} has its own {' and '.join(differing)}: {own}."
    if system.qam != System.qam:
        yield "The system's qam does not apply, since the link picks each user's QAM with its MCS."


def _on_the_sweep(results: Deliveries, points: Sequence[Point]) -> Iterator[str]:
    """Where a scheme does not follow the sweep."""
    if len({point.link for point in points}) < 2:
        return
    by_scheme = list(zip(*(point.setups for point in points), strict=True))
    overruled = [setups[0] for setups in by_scheme if len({setup.link for setup in setups}) == 1]
    if overruled:
        swept = "what is swept" if results.axis == LISTED_LINKS else results.axis
        yield f"The sweep does not apply to {_listed(overruled, results.labels)}, whose Scheme sets {swept} itself."
    if results.axis == "subband":
        unmoved = [each[0] for each in by_scheme if len({first_settings(setup)["subband"] for setup in each}) == 1]
        if unmoved:
            yield f"The sweep does not apply to {_listed(unmoved, results.labels)}, whose subband is fixed."


def _on_unused_settings(setups: Sequence[Setup], labels: Mapping[str, str]) -> Iterator[str]:
    without_loading = [each for each in setups if "loading" in each.fixed and "loading" not in design_choices(each)]
    if without_loading:
        yield f"The setting loading does not apply to {_listed(without_loading, labels)}."
    without_margin = [each for each in setups if each.fixed.get("margin_db") and each.traits.has_own_mcs]
    if without_margin:
        yield f"The setting margin_db does not apply to {_listed(without_margin, labels)}, whose adapter sets the MCS."
    for setup in setups:
        options = options_of(setup.precoder)
        if options.objective == "throughput" and options.mcs_table != setup.link.mcs_table:
            yield (
                f"{labels[setup.name]} designs for MCS table {options.mcs_table}, and the link has table "
                f"{setup.link.mcs_table}. Make it with mcs_table={setup.link.mcs_table}."
            )
        if setup.sounding.soundings < setup.link.soundings:
            count = setup.sounding.soundings
            yield f"Your histories are long enough for only {count} soundings of {labels[setup.name]}."


def _remedy(setup: Setup) -> str:
    """For a method that loses many blocks."""
    if setup.traits.has_own_mcs:
        return "Its adapter should choose a lower MCS."
    if "margin_db" in setup.fixed:
        return "Raise its margin_db, or leave that to the tuning."
    if setup.traits.rx_subband == 1:
        return "Its users may not learn its receive filters from the pilots: design it with rx_subband."
    return "Its CSI may be too old or too noisy for any margin: sound more often."


def _on_the_channels(source: DropSource, asked: Link, point: Point) -> Iterator[str]:
    """Where the link's model of the channels is too kind, or does not use a setting of the link that was `asked`."""
    snr_db = point.snr_db
    where = f"At {snr_db:g} dB"
    if point.link.power_dbm is not None:
        snrs_db = _snrs_of_users_db(source, snr_db)
        lowest_db, snr_db, highest_db = snrs_db.quantile(torch.tensor([0, 0.5, 1])).tolist()
        power_dbm = point.link.power_dbm
        noise_dbm = power_dbm - point.link._power_over_noise_db()
        where = f"At {power_dbm:g} dBm"
        yield (
            f"{where} and a noise of {noise_dbm:.0f} dBm, the users of the first drops have SNRs from {lowest_db:z.0f} "
            f"to {highest_db:z.0f} dB between one pair of antennas, with a median of {snr_db:z.0f} dB."
        )
    if isinstance(source.channels, Scenario):
        yield from _on_late_paths(source.channels, source.link, snr_db, where)
    else:
        yield from _on_histories(source.channels, source.link, asked)


def _snrs_of_users_db(source: DropSource, snr_db: float) -> Tensor:
    """Of those that are not blocked, in the first drops that are counted."""
    chunk = source.chunk(source.parts(for_tuning=False)[0], for_tuning=False)
    amplitudes = amplitude_of_each_user(chunk.channel).float()
    live = amplitudes[amplitudes > 0] if amplitudes.any() else amplitudes.flatten()
    return snr_db + 20 * live.log10()


def _on_late_paths(scenario: Scenario, link: Link, snr_db: float, where: str) -> Iterator[str]:
    interference = prefix_interference(scenario, link.spacing_hz, CYCLIC_PREFIX, PREFIX_DROPS, seed=0)
    noise_rise_db = float((10 * torch.log10(1 + interference * 10 ** (snr_db / 10))).mean())
    if noise_rise_db > NOTABLE_NOISE_RISE_DB:
        yield (
            f"Paths later than the cyclic prefix cause no interference here. {where} they would raise a "
            f"user's noise by about {noise_rise_db:.1f} dB on average, so all results there are too high. A smaller "
            "spacing_hz has a longer prefix."
        )


def on_link_of_histories(link: Link, asked: Link) -> Iterator[str]:
    """What a user's histories override of the link that was `asked` for."""
    if asked.speed_kmh != Link.speed_kmh:
        yield "The link's speed_kmh does not apply, since your histories have their own speeds."
    if asked.subcarriers not in (Link.subcarriers, link.subcarriers):
        yield f"The link has the {link.subcarriers} subcarriers that your histories use, and not {asked.subcarriers}."


def _on_histories(histories: Histories, link: Link, asked: Link) -> Iterator[str]:
    yield from on_link_of_histories(link, asked)
    if len(histories.tracks) == 1:
        yield "All drops are from one history, so they are alike, and the intervals are too narrow. Give several."
    elif len({place.track for place in histories.counted}) == 1:
        yield "Only one of your histories is counted, so there are no intervals. Give more."
    blocked = sum(int((~histories.tracks[track, time].any((0, 2, 3))).sum()) for track, time in histories.counted)
    if blocked:
        yield f"In {blocked} cases a counted user's channel is all zeros, so it gets nothing."


def to_warn_of(stages: Sequence[Stage]) -> list[str]:
    """Where the results may be too high. These remarks are also warnings, as a program may never print the tables."""
    said: list[str] = []
    for source, points in stages:
        setups = [setup for point in points.values() for setup in point.setups]
        said += [*_on_interpolation(source), *_on_training_drops(source, setups)]
    return list(dict.fromkeys(said))


def _on_training_drops(source: DropSource, setups: Sequence[Setup]) -> Iterator[str]:
    counts_reserved = isinstance(source.channels, Histories) and source.channels.counts_reserved
    if counts_reserved and any(setup.has_trained_part for setup in setups):
        yield (
            "Some counted drops are from the last third of your histories, on which LinkAdapter.fit and "
            "train_forecaster train. If a part was trained on these histories, lower `drops`."
        )


def _on_interpolation(source: DropSource) -> Iterator[str]:
    """Where a user's histories are too coarse to tell how the channel moves during the slot."""
    if isinstance(source.channels, Histories):
        share = source.channels.share_too_coarse(source.link._timing())
        if share > 0:
            yield (
                f"For {share:.0%} of the users, your histories' samples are too far apart to tell how the channel "
                "moves during the slot, so the results may be too high. Give histories with a shorter interval_ms."
            )


def _listed(setups: Iterable[Setup], labels: Mapping[str, str]) -> str:
    return ", ".join(labels[setup.name] for setup in setups)
