"""The CSI feedback of one and of two timescales: how much there is, and how late it arrives."""

from typing import NamedTuple

from thp_torch.support.checks import check_count
from thp_torch.system import System


class Overhead(NamedTuple):
    """The CSI feedback of one super-frame, in complex channel entries."""

    single_timescale: int
    two_timescale: int


def feedback_overhead(system: System, frames: int = 1000, slots: int = 10) -> Overhead:
    r"""The CSI feedback of a super-frame in channel entries, with one timescale and with two.

    With A entries in the full channel and B in the effective channel, the two counts are

    .. math::

        \text{frames} \cdot \text{slots} \cdot A \qquad \text{and} \qquad
        \text{frames} \cdot \big(A + (\text{slots} - 1) \, B\big) .

    >>> import thp_torch as thp
    >>> thp.feedback_overhead(thp.System())
    Overhead(single_timescale=10240000, two_timescale=1600000)
    """
    frames = check_count("frames", frames)
    slots = check_count("slots", slots)
    full, effective = _entries(system)
    return Overhead(frames * slots * full, frames * (full + (slots - 1) * effective))


def delay_ratio(system: System) -> float:
    r"""The delay of the full channel over that of the effective one, delay being in proportion to size.

    .. math::

        \frac{\text{tx\_antennas} \cdot \sum_m \text{rx\_antennas}_m}
        {\text{tx\_chains} \cdot \sum_m \text{rx\_chains}_m}

    >>> import thp_torch as thp
    >>> thp.delay_ratio(thp.System())
    16.0
    """
    full, effective = _entries(system)
    return full / effective


def _entries(system: System) -> tuple[int, int]:
    return system.tx_antennas * sum(system.user_antennas), system.tx_chains * sum(system.user_chains)
