"""What a simulation can sweep, and the link at each value."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

from thp_torch.simulation.link_settings import Link, changed_link
from thp_torch.studies.sweeps import Sweep

SWEEP_SNR_DB = 20
LISTED_LINKS = "link"  # the axis of a sweep whose points are given one by one


class Axis(NamedTuple):
    """The words for something that is swept."""

    title: str  # of a plot's axis
    heading: str  # of a table's column, as a format


AXES = {
    "snr_db": Axis("Transmit power over noise (dB)", "{:g} dB"),
    "subcarriers": Axis("Subcarriers", "{:g} subcarriers"),
    "spacing_hz": Axis("Subcarrier spacing (Hz)", "{:,.0f} Hz"),
    "symbols": Axis("OFDM symbols in a slot", "{:g} symbols"),
    "subband": Axis("Subcarriers with one receive filter", "subband {:g}"),
    "speed_kmh": Axis("Speed of the users (km/h)", "{:g} km/h"),
    "mcs_table": Axis("MCS table of TS 38.214", "table {:g}"),
    "interval_ms": Axis("Time between two soundings (ms)", "{:g} ms"),
    "age_ms": Axis("Age of the last sounding (ms)", "{:g} ms"),
    "soundings": Axis("Soundings in a forecast", "{:g} soundings"),
    "sounding_noise": Axis("Standard deviation of the soundings' noise", "noise {:g}"),
    "uplink_db": Axis("A user's power over the base station's (dB)", "{:g} dB"),
    "sweeps": Axis("Sweeps that the beams are fitted to", "{:g} sweeps"),
    "sweep_interval_ms": Axis("Time between two sweeps (ms)", "{:g} ms"),
    "calibration_db": Axis("Calibration error in amplitude (dB)", "{:g} dB"),
    "calibration_deg": Axis("Calibration error in phase (degrees)", "{:g}°"),
    "evm": Axis("Error vector magnitude of the transmitter", "EVM {:g}"),
    "phase_noise_deg": Axis("Phase noise in each OFDM symbol (degrees)", "{:g}°"),
    "power_dbm": Axis("Transmit power (dBm)", "{:g} dBm"),
    "noise_dbm": Axis("Noise power (dBm)", "{:g} dBm"),
    LISTED_LINKS: Axis("Link, by its place in the list", "link {:g}"),
}


class LinkSweep(NamedTuple):
    """The points of a simulation."""

    axis: str
    changes: dict[float, dict[str, Any]]  # to the link, at each swept value
    snr_db: float | None  # where it is not swept; None on a link in physical units

    @classmethod
    def of(
        cls, sweep: Mapping[str, Iterable[Any]] | None, snr_db: Any, link: Link, usual_snrs_db: Iterable[float]
    ) -> Self:
        """From the arguments of `simulate`. `usual_snrs_db` serve if neither the sweep nor the SNR is given."""
        if sweep is None and link.power_dbm is not None:
            sweep = {"power_dbm": [link.power_dbm]}
        has_snr = snr_db is not None
        if not has_snr:
            snr_db = usual_snrs_db if sweep is None else SWEEP_SNR_DB
        if isinstance(sweep, Mapping) and list(sweep) == [LISTED_LINKS]:
            listed = _listed_changes(sweep[LISTED_LINKS], link)
            swept = Sweep.of({LISTED_LINKS: range(len(listed))}, snr_db, axes=AXES)
            changes = dict(zip(swept.values, listed, strict=True))
        else:
            swept = Sweep.of(sweep, snr_db, axes=AXES)
            changes = {value: _changes_at(link, swept.axis, value) for value in swept.values}

        in_physical_units = {changed_link(link, each).power_dbm is not None for each in changes.values()}
        if len(in_physical_units) > 1:
            raise ValueError("Some of the sweep's links have a power_dbm, and some have none. Give it to all of them.")
        if in_physical_units == {False}:
            return cls(swept.axis, changes, swept.snr_db)
        if has_snr or swept.axis == "snr_db":
            raise ValueError(
                "On a link with power_dbm, each user's SNR follows from its path loss. Leave out snr_db, and sweep the "
                'power if you like: sweep={"power_dbm": [20, 30]}.'
            )
        return cls(swept.axis, changes, None)

    def changed_names(self) -> set[str]:
        """The attributes of the link that the sweep sets."""
        if self.axis == LISTED_LINKS:
            return {name for each in self.changes.values() for name in each}
        return {self.axis} - {"snr_db"}

    def snr_db_at(self, value: float) -> float | None:
        return value if self.axis == "snr_db" else self.snr_db


def _changes_at(link: Link, axis: str, value: float) -> dict[str, Any]:
    """With the interval, the age stays the same number of intervals."""
    if axis == "snr_db":
        return {}
    if axis == "interval_ms":
        return {axis: value, "age_ms": value * link.age_ms / link.interval_ms}
    return {axis: value}


def _listed_changes(given: Any, link: Link) -> list[dict[str, Any]]:
    """Each point's changes to `link`. A whole Link brings all of its attributes, defaults included."""
    if not isinstance(given, list | tuple) or not all(isinstance(each, Mapping | Link) for each in given):
        raise ValueError(
            'A sweep over "link" takes a list of the attributes that differ at each point, as in sweep={"link": [{}, '
            f'{{"evm": 0.035, "phase_noise_deg": 2}}]}}; got {given!r}.'
        )
    return [_differences(each, link) if isinstance(each, Link) else dict(each) for each in given]


def _differences(own: Link, link: Link) -> dict[str, Any]:
    return {name: value for name, value in vars(own).items() if value != getattr(link, name)}
