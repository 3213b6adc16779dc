"""What the config of one of the paper's figures can say."""

from dataclasses import dataclass, field, replace
from typing import Any

from thp_torch.channels.clustered import ClusteredChannel
from thp_torch.link.receivers import check_receivers
from thp_torch.support.checks import check_choice, check_count, check_number
from thp_torch.system import System

FIGURES = ("convergence", "ordering", "robustness", "ser", "mse", "tosca", "overhead", "ser-delayed", "delay")
SWEPT_BY = {
    "snr_db": ("ordering", "robustness", "ser", "mse", "ser-delayed", "overhead"),
    "error_std": ("robustness",),
    "delay_ms": ("delay",),
}
_CHANNELS = {"gains", "spread_deg", "seed", "snr_db", "error_std", "channels"}
_AT_ONCE = _CHANNELS | {"methods", "symbols", "count_errors"}
_DELAYED = {"delay_ms", "doppler_hz", "slots", "frames"}
USED_BY = {  # besides `figure` and `system`; `channels` and `frames` are those of `full` and `quick`
    "convergence": _CHANNELS | {"methods", "iterations"},
    **dict.fromkeys(("ordering", "robustness", "ser"), _AT_ONCE),
    "mse": _CHANNELS | {"methods"},
    "tosca": _CHANNELS | _DELAYED,
    "overhead": {"antennas", "slots", "frames"},
    **dict.fromkeys(("ser-delayed", "delay"), _AT_ONCE | _DELAYED | {"receivers"}),
}


@dataclass(frozen=True)
class Effort:
    """How much to simulate. In the two-timescale figures a channel is a super-frame."""

    channels: int = 1000
    frames: int = 1000

    def __post_init__(self) -> None:
        check_count("channels", self.channels)
        check_count("frames", self.frames)


@dataclass(frozen=True)
class FigureConfig:
    """One figure. docs/paper.md explains each key."""

    figure: str
    system: System = field(default_factory=System)
    gains: str = "cluster"
    spread_deg: float = 7.5
    snr_db: tuple[float, ...] = (0.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0)
    error_std: tuple[float, ...] = (0.1,)
    methods: tuple[str, ...] = ("bcd",)
    iterations: int = 300
    delay_ms: tuple[float, ...] = (5.0,)
    doppler_hz: float = 10.0
    receivers: tuple[str | int, ...] = ("designed",)
    slots: int = 10
    antennas: tuple[int, ...] = (32,)
    symbols: int = 256
    count_errors: bool = False
    seed: int = 0
    full: Effort = field(default_factory=Effort)
    quick: Effort = field(default_factory=lambda: Effort(channels=64, frames=100))

    def __post_init__(self) -> None:
        check_choice("figure", self.figure, FIGURES)
        for name in ("iterations", "slots", "symbols"):
            check_count(name, getattr(self, name))
        check_count("seed", self.seed, least=0)
        for delay in self.delay_ms:
            check_number("delay_ms", delay, 0)
        for name, figures in SWEPT_BY.items():
            if len(getattr(self, name)) > 1 and self.figure not in figures:
                raise ValueError(f"The figure {self.figure} takes a list of one {name}; got {getattr(self, name)}.")
        object.__setattr__(self, "receivers", tuple(map(check_receivers, self.receivers)))
        self.model()

    def unused(self, content: dict[str, Any]) -> str | None:
        """Words for the keys of a file that this figure does not look at."""
        given = {*content, *content.get("full", ()), *content.get("quick", ())}
        unused = sorted(given - {"figure", "system", "full", "quick"} - USED_BY[self.figure])
        if unused:
            used = ", ".join(sorted(USED_BY[self.figure]))
            return f"the figure {self.figure} ignores {', '.join(unused)}. It uses {used}."
        return None

    def model(self) -> ClusteredChannel:
        return ClusteredChannel(self.system, gains=self.gains, spread_deg=self.spread_deg)

    def quickened(self) -> "FigureConfig":
        return replace(self, full=self.quick)
