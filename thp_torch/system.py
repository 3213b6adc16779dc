"""The sizes of a downlink."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np

from thp_torch.structure.wiring import check_connection, mask_of
from thp_torch.support.checks import check_choice, check_count

QAM_ORDERS = (4, 16, 64, 256, 1024)
POWER_LIMITS = ("total", "antenna")
MAX_USERS = 1024
MAX_TX_ANTENNAS = 16384
MAX_RX_ANTENNAS = 1024
MAX_CHANNEL_ENTRIES = 2**26  # users × rx × tx of one channel: 1 GiB in complex128


def check_qam(order: object) -> int:
    """Return `order` if it is the size of a supported square constellation."""
    if order not in QAM_ORDERS:
        raise ValueError(f"qam must be one of {QAM_ORDERS}; got {order!r}.")
    return check_count("qam", order)


def check_channel_size(users: int, rx_antennas: int, tx_antennas: int) -> None:
    """Refuse sizes beyond the library's limits."""
    check_count("users", users, most=MAX_USERS)
    check_count("rx_antennas", rx_antennas, most=MAX_RX_ANTENNAS)
    check_count("tx_antennas", tx_antennas, most=MAX_TX_ANTENNAS)
    check_count("users × rx × tx antennas", users * rx_antennas * tx_antennas, most=MAX_CHANNEL_ENTRIES)


@dataclass(frozen=True, repr=False)
class System:
    """One base station and its users. The defaults are the paper's.

    The base station has `tx_antennas` behind `tx_chains` RF chains. Each user has `rx_antennas` behind `rx_chains`, and
    gets `streams` data streams of `qam`-QAM, which is 4, 16, 64, 256 or 1024. D is the number of all streams together.

    `rx_antennas`, `rx_chains`, `streams` and `qam` take one number, or one for each user. Tensors are
    then padded to the largest: padded channel rows are ignored, and padded entries of a Design are zero.
    More streams than `tx_chains` need the rate objective, which picks whom to serve.

    `connection` says which antennas each transmit chain reaches: all, a block of neighbours ("blocks"), every
    `tx_chains`-th ("interleaved"), or those in your mask [tx_antennas, tx_chains]. T is zero elsewhere.

    `power_limit` is "total", for ‖TW‖² ≤ P_t, or "antenna": then no antenna sends more than P_t / tx_antennas, summed
    over the subcarriers of a wideband design.

    >>> import thp_torch as thp
    >>> thp.System(users=2, streams=(1, 2)).total_streams
    3
    """

    users: int = 4
    tx_antennas: int = 32
    tx_chains: int = 8
    rx_antennas: int | Sequence[int] = 8
    rx_chains: int | Sequence[int] = 2
    streams: int | Sequence[int] = 2
    qam: int | Sequence[int] = 16
    connection: str | Sequence[Sequence[int]] = "full"
    power_limit: str = "total"

    def __post_init__(self) -> None:
        for name in ("users", "tx_antennas", "tx_chains"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))
        for name in ("rx_antennas", "rx_chains", "streams", "qam"):
            object.__setattr__(self, name, self._checked_per_user(name))
        check_choice("power_limit", self.power_limit, POWER_LIMITS)
        check_count("users", self.users, most=MAX_USERS)
        check_channel_size(*self.channel_shape)
        sizes = zip(self.user_streams, self.user_chains, self.user_antennas, strict=True)
        for user, (streams, chains, antennas) in enumerate(sizes):
            if not streams <= chains <= antennas:
                raise ValueError(
                    f"User {user} needs streams ≤ rx_chains ≤ rx_antennas, but has streams={streams}, "
                    f"rx_chains={chains} and rx_antennas={antennas}. Lower the larger or raise the smaller."
                )
        if self.tx_chains > self.tx_antennas:
            raise ValueError(
                f"The base station needs tx_chains ≤ tx_antennas, but has tx_chains={self.tx_chains} and "
                f"tx_antennas={self.tx_antennas}. Lower the first or raise the second."
            )
        object.__setattr__(self, "connection", check_connection(self.connection, self.tx_antennas, self.tx_chains))

    def __repr__(self) -> str:
        always = (field.name for field in fields(self) if field.name not in ("connection", "power_limit"))
        parts = [f"{name}={getattr(self, name)!r}" for name in always]
        if self.connection != "full":
            parts.append(f"connection={self.connection!r}" if isinstance(self.connection, str) else "connection=<mask>")
        if self.power_limit != "total":
            parts.append(f"power_limit={self.power_limit!r}")
        return f"System({', '.join(parts)})"

    def _checked_per_user(self, name: str) -> int | tuple[int, ...]:
        value = getattr(self, name)
        value = value.tolist() if hasattr(value, "tolist") else value
        check = check_qam if name == "qam" else partial(check_count, name)
        if isinstance(value, str) or not isinstance(value, Sequence):
            return check(value)
        if len(value) != self.users:
            raise ValueError(f"{name} has {len(value)} entries for {self.users} users. Give one, or one each.")
        counts = tuple(check(count) for count in value)
        return counts if len(set(counts)) > 1 else counts[0]

    def _each(self, value: int | Sequence[int]) -> tuple[int, ...]:
        return (value,) * self.users if isinstance(value, int) else tuple(value)

    @cached_property
    def user_antennas(self) -> tuple[int, ...]:
        """Receive antennas of each user."""
        return self._each(self.rx_antennas)

    @cached_property
    def user_chains(self) -> tuple[int, ...]:
        """Receive RF chains of each user."""
        return self._each(self.rx_chains)

    @cached_property
    def user_streams(self) -> tuple[int, ...]:
        """Streams of each user."""
        return self._each(self.streams)

    @cached_property
    def user_qam(self) -> tuple[int, ...]:
        """The constellation of each user."""
        return self._each(self.qam)

    @property
    def wiring(self) -> np.ndarray:
        """[tx_antennas, tx_chains], true where there is a phase shifter."""
        return mask_of(self.connection, self.tx_antennas, self.tx_chains)  # type: ignore[arg-type]

    @cached_property
    def total_streams(self) -> int:
        """D, the streams of all users together."""
        return sum(self.user_streams)

    @cached_property
    def channel_shape(self) -> tuple[int, int, int]:
        """(users, rx antennas, tx antennas) of one channel, padded."""
        return self.users, max(self.user_antennas), self.tx_antennas
