"""One entry of a comparison: a method with its own parts."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from types import EllipsisType
from typing import Any, NamedTuple

from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.files.access import PathLike
from thp_torch.simulation.adaptation.margins import Adapter
from thp_torch.simulation.distortion import Distortion
from thp_torch.simulation.held_beams import BeamMaker
from thp_torch.simulation.link_settings import SOUNDING_FIELDS, Link, changed_link, check_used
from thp_torch.simulation.method_options import with_most_streams
from thp_torch.simulation.own_transmitter import OwnTransmitter, Specification
from thp_torch.simulation.slot import OwnReceiver
from thp_torch.simulation.sounding import Sounding
from thp_torch.simulation.tuning import Settings
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.custom import with_settings
from thp_torch.studies.contenders import is_resizable, named
from thp_torch.support.checks import check_choice
from thp_torch.system import System

ForecastFunction = Callable[[CSI, Any], CSI]
PARTS = ("forecaster", "adapter", "transmitter", "receiver")  # that a Scheme takes from the call if it leaves them out


@dataclass(frozen=True, eq=False)
class Scheme:
    """A method with its own parts, as one entry of `simulate`. What it leaves out comes from the call.

    All schemes of a run meet the same channels, bits and noise, so their differences are paired. A scheme's result
    does not depend on which others run beside it.

    Attributes:
        method: anything that `simulate` takes as a method.
        link: those attributes of the call's `Link` that differ for this scheme. They may change only how the channel
            is sounded. A whole `Link` brings all of its sounding, defaults included.
        forecaster, adapter, transmitter, receiver: as for `simulate`. None stands for the built-in one.
        settings: those that are not to be tuned, in addition to the call's.
        beams: with sounding="beams", your own function or module in place of TOSCA. It is given the old sweeps, a CSI
            [drops, sweeps, subcarriers], and returns T [drops, tx_antennas, tx_chains] and F [drops, users,
            rx_chains, rx_antennas].

    >>> import thp_torch as thp
    >>> schemes = {"fresh": "zf", "stale": thp.Scheme("zf", link={"age_ms": 10})}
    >>> results = thp.simulate(schemes, "ray", snr_db=20, drops=2, link={"subcarriers": 12}, verbose=False)
    >>> results.difference("fresh", "stale", 20).value > 0
    True
    """

    method: Any
    _: KW_ONLY
    link: Link | Mapping[str, Any] | None = None
    forecaster: ForecastFunction | PathLike | EllipsisType | None = ...
    adapter: Adapter | PathLike | EllipsisType | None = ...
    transmitter: OwnTransmitter | EllipsisType | None = ...
    receiver: OwnReceiver | EllipsisType | None = ...
    settings: Mapping[str, Any] | None = None
    beams: BeamMaker | None = None

    def __post_init__(self) -> None:
        if isinstance(self.method, Scheme):
            raise TypeError("A Scheme holds a method, and not another Scheme. Use dataclasses.replace to change one.")
        if not isinstance(self.link, Link | Mapping | None):
            raise TypeError(f"A Scheme's link is a mapping of the attributes that differ; got {self.link!r}.")
        if not isinstance(self.settings, Mapping | None):
            raise TypeError(f'settings is a mapping, such as {{"pilots": 32}}; got {self.settings!r}.')
        for name in (*PARTS, "beams"):
            part = getattr(self, name)
            is_file = name in ("forecaster", "adapter") and isinstance(part, str | os.PathLike)
            if not (part is None or part is ... or callable(part) or is_file):
                raise TypeError(f"{name} must be a function or a module; got {part!r}.")
            if isinstance(part, type) and issubclass(part, nn.Module):
                example = f"{part.__name__}.load()" if hasattr(part, "load") else f"{part.__name__}(...)"
                raise TypeError(f"{name} is the class {part.__name__}. Give an instance of it, such as {example}.")

    def _completed(self, call: "Scheme") -> "Scheme":
        """With the parts of the `call` in place of those that are left out."""
        left_out = [name for name in PARTS if getattr(self, name) is ...]
        return replace(self, **{name: getattr(call, name) for name in left_out})

    def _sets(self, name: str) -> bool:
        """Whether its link has its own value for this attribute of the sounding."""
        return name in SOUNDING_FIELDS and (isinstance(self.link, Link) or name in (self.link or {}))

    def _link_within(self, common: Link) -> Link:
        """The call's link, with this scheme's sounding."""
        changes = self.link._changes() if isinstance(self.link, Link) else dict(self.link or {})
        for name in changes:
            check_choice("attribute of a link", name, [each.name for each in fields(Link)])
        whole = {name: getattr(self.link, name) for name in SOUNDING_FIELDS} if isinstance(self.link, Link) else {}
        own = changed_link(common, whole | changes)
        for name in changes:
            if name not in SOUNDING_FIELDS and getattr(own, name) != getattr(common, name):
                raise ValueError(
                    f"All schemes meet the same channels, grid and hardware, so a Scheme's link cannot change {name}. "
                    f"Give that to simulate itself. A Scheme may change: {', '.join(SOUNDING_FIELDS)}."
                )
        check_used(changes, [own])
        if self.beams is not None and own.sounding != "beams":
            raise ValueError('A Scheme with `beams` holds them. Give it link={"sounding": "beams"} too.')
        return own


def named_schemes(methods: Mapping[str, Any] | Iterable[Any] | Any) -> dict[str, Scheme]:
    """Each entry as a Scheme, under its name. A Scheme that comes without a name takes its method's."""
    if isinstance(methods, Scheme):
        methods = [methods]
    if isinstance(methods, list | tuple) and any(isinstance(entry, Scheme) for entry in methods):
        names = [next(iter(named([getattr(entry, "method", entry)]))) for entry in methods]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"Two schemes are named {name}. Give a mapping from your own names to the schemes.")
        methods = dict(zip(names, methods, strict=True))
    return {name: entry if isinstance(entry, Scheme) else Scheme(entry) for name, entry in named(methods).items()}


def completed_schemes(methods: Any, call: Scheme) -> dict[str, Scheme]:
    """`named_schemes`, with the parts of the `call` in place of those that are left out."""
    return {name: scheme._completed(call) for name, scheme in named_schemes(methods).items()}


class Traits(NamedTuple):
    """What a method's designs are like. They are read from one design, since a user's function does not say."""

    has_modulo: bool
    streams: tuple[int, ...]
    tx_chains: int
    rx_chains: int  # of the user with the most
    rx_subband: int = 1
    has_own_margins: bool = False  # whether the adapter sets each user's margin
    has_own_mcs: bool = False  # whether it sets the MCS itself, so that no margin has an effect


@dataclass(eq=False)
class Setup:
    """A Scheme as it is run: its method as a module, and all of its parts."""

    name: str
    precoder: Precoder
    link: Link
    sounding: Sounding
    forecaster: ForecastFunction
    adapter: Adapter | None = None
    receiver: OwnReceiver | None = None
    fixed: Settings = field(default_factory=dict)  # the settings that are not to be tuned
    own_beams: BeamMaker | None = None
    transmitter: OwnTransmitter | None = None
    traits: Traits = field(init=False)  # presumed at first, and then read from a design
    own_specification: Specification = field(default_factory=Specification)  # as measured of the `transmitter`
    _variants: dict[tuple[Any, ...], Precoder] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        system = self.precoder.system
        self.traits = Traits(True, system.user_streams, system.tx_chains, max(system.user_chains))

    @property
    def array(self) -> System:
        """The system with the base station's RF chains that the method's designs need, which take its soundings too.

        The users' pilots are the same for all methods. More ports at once would only weaken each of them.
        """
        system = self.precoder.system
        if self.traits.tx_chains <= system.tx_chains:
            return system
        return replace(system, tx_chains=min(self.traits.tx_chains, system.tx_antennas), connection="full")

    @property
    def served(self) -> System:
        """The system with the streams that the method really sends, which a user's own code chooses itself."""
        system = self.precoder.system
        streams = self.traits.streams
        chains = [max(pair) for pair in zip(streams, system.user_chains, strict=True)]
        return replace(system, streams=streams, rx_chains=chains)

    @property
    def airtime(self) -> float:
        """The share of the time that its soundings take."""
        return self.link.airtime(self.array)

    @property
    def usual_phase_pilots(self) -> int:
        """The number that its designs count on. The tuning may settle on a neighbouring one."""
        return int(self.fixed.get("phase_pilots", self.link._usual_phase_pilots()))

    @property
    def distortion(self) -> Distortion:
        """What its base station knows of the hardware."""
        return Distortion(self.link._hardware(), self.array, self.usual_phase_pilots, self.own_specification.distortion)

    @property
    def has_trained_part(self) -> bool:
        """Whether it has an adapter or a forecaster that may have been trained on the link's channels."""
        return self.adapter is not None or isinstance(self.forecaster, nn.Module)

    def spectral_efficiency(self, bits_in_slot: Tensor) -> Tensor:
        """The bit/s/Hz, after the soundings' airtime."""
        return bits_in_slot / self.link._elements() * (1 - self.airtime)

    def precoder_for(self, settings: Settings) -> Precoder:
        """The module with those of the `settings` that belong to the design. Each variant is made once."""
        streams = settings.get("streams") if is_resizable(self.precoder) else None
        if streams == max(self.precoder.system.user_streams):
            streams = None
        loading = settings.get("loading")
        if (streams, loading) not in self._variants:
            variant = self.precoder if streams is None else with_most_streams(self.precoder, streams)
            if loading is not None:
                variant = with_settings(variant, loading=loading)
            self._variants[streams, loading] = variant
        return self._variants[streams, loading]
