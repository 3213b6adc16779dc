"""What a simulation can sweep, and the link at each value."""

from typing import NamedTuple

from thp_torch.simulation.link_settings import Link, as_link


class Axis(NamedTuple):
    """The words for something that is swept."""

    title: str  # of a plot's axis
    heading: str  # of a table's column, as a format


AXES = {
    "snr_db": Axis("Transmit power over noise (dB)", "{:g} dB"),
    "speed_kmh": Axis("Speed of the users (km/h)", "{:g} km/h"),
    "interval_ms": Axis("Time between two soundings (ms)", "{:g} ms"),
    "age_ms": Axis("Age of the last sounding (ms)", "{:g} ms"),
    "soundings": Axis("Soundings in a forecast", "{:g} soundings"),
    "sounding_noise": Axis("Standard deviation of the soundings' noise", "noise {:g}"),
    "uplink_db": Axis("A user's power over the base station's (dB)", "{:g} dB"),
    "sweeps": Axis("Sweeps that the beams are fitted to", "{:g} sweeps"),
    "sweep_interval_ms": Axis("Time between two sweeps (ms)", "{:g} ms"),
}


def link_at(link: Link, axis: str, value: float) -> Link:
    """`link`, with the swept attribute at this value. The age stays the same number of intervals."""
    changes = {axis: value}
    if axis == "interval_ms":
        changes["age_ms"] = value * link.age_ms / link.interval_ms
    return as_link(vars(link) | changes)
