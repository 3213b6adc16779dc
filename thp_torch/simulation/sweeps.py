"""What a simulation can sweep, and the link at each value."""

from typing import NamedTuple

from thp_torch.simulation.link_settings import Link, as_link


class Axis(NamedTuple):
    """The words for something that is swept."""

    title: str  # of a plot's axis
    heading: str  # of a table's column, as a format
    column: str  # of the CSV


AXES = {
    "snr_db": Axis("Transmit power over noise (dB)", "{:g} dB", "snr_db"),
    "speed_kmh": Axis("Speed of the users (km/h)", "{:g} km/h", "speed_kmh"),
}


def link_at(link: Link, axis: str, value: float) -> Link:
    """`link`, with the swept attribute at this value."""
    if axis == "snr_db":
        return link
    return as_link(vars(link) | {axis: value})
