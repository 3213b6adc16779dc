"""The points of a sweep, grouped so that they share as much work as they can."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from thp_torch.channels.scenarios import Scenario
from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.histories import Histories
from thp_torch.simulation.link_settings import SOUNDING_FIELDS, Link, changed_link, check_used
from thp_torch.simulation.scheme import Scheme, Setup
from thp_torch.simulation.sounding import Sounding
from thp_torch.simulation.swept import LinkSweep

# The attributes of a Link that change the drops themselves.
DROP_FIELDS = ("subcarriers", "spacing_hz", "symbols", "speed_kmh")
SourceMaker = Callable[[Link, list[Sounding]], DropSource]  # for a link, and for the further soundings of a sweep
SetupMaker = Callable[[str, Scheme, DropSource, Link], Setup]


class Point(NamedTuple):
    """One value of the sweep."""

    link: Link
    snr_db: float
    setups: list[Setup]


class Stage(NamedTuple):
    """The points that share their drops and their soundings, under their swept values. They are run together."""

    source: DropSource
    points: dict[float, Point]


def stages_of(
    sweep: LinkSweep, link: Link, schemes: Mapping[str, Scheme], source_for: SourceMaker, setup_for: SetupMaker
) -> list[Stage]:
    """`link` is the call's."""
    stages = []
    for same_drops in _grouped(sweep, sweep.changes, DROP_FIELDS):
        source = _source(sweep, same_drops, link, source_for)
        for values in _grouped(sweep, same_drops, SOUNDING_FIELDS):
            stage = Stage(source, _points(sweep, values, source, schemes, setup_for))
            setups = [setup for point in stage.points.values() for setup in point.setups]
            source.check_memory({setup.sounding for setup in setups})
            stages.append(stage)
    links = [setup.link for stage in stages for point in stage.points.values() for setup in point.setups]
    check_used([*link._changes(), *sweep.changed_names()], links)
    return stages


def _grouped(sweep: LinkSweep, values: Iterable[float], names: Iterable[str]) -> list[list[float]]:
    """The swept values, in groups whose links agree in the attributes of these names."""
    groups: dict[str, list[float]] = defaultdict(list)
    for value in values:
        groups[repr(_only(sweep.changes[value], names))].append(value)
    return list(groups.values())


def _only(changes: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: changes[name] for name in names if name in changes}


def _source(sweep: LinkSweep, values: list[float], link: Link, source_for: SourceMaker) -> DropSource:
    """The drops for these values. Its link keeps the call's sounding, whose interval is that of a user's histories."""
    changes = _only(sweep.changes[values[0]], (*DROP_FIELDS, "power_dbm"))
    soundings = [changed_link(link, sweep.changes[value])._sounding() for value in values]
    source = source_for(changed_link(link, changes), soundings)
    channels = source.channels
    for name in ("speed_kmh", "subcarriers"):
        if name in changes and isinstance(channels, Histories):
            raise ValueError(f"Your histories have their own {name}, so a sweep over it needs drawn channels.")
    if "spacing_hz" in changes and isinstance(channels, Scenario) and channels.spacing_hz != Scenario.spacing_hz:
        raise ValueError("The sweep sets spacing_hz, so leave it out of the Scenario.")
    return source


def _points(
    sweep: LinkSweep, values: list[float], source: DropSource, schemes: Mapping[str, Scheme], setup_for: SetupMaker
) -> dict[float, Point]:
    """Points with the same link, such as those of several SNRs, share their setups."""
    setups: dict[Link, list[Setup]] = {}
    points = {}
    for value in values:
        link = changed_link(source.link, sweep.changes[value])
        if link not in setups:
            # A scheme that sets the swept interval itself keeps its age too.
            setups[link] = [
                setup_for(name, scheme, source, source.link if scheme._sets(sweep.axis) else link)
                for name, scheme in schemes.items()
            ]
        snr_db = sweep.snr_db_at(value)
        points[value] = Point(link, source.snr_db_of(link) if snr_db is None else snr_db, setups[link])
    return points
