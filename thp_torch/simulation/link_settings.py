"""The settings of a coded link."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from thp_torch.channels.forecasting import MOST_SOUNDINGS
from thp_torch.channels.path_loss import with_path_loss
from thp_torch.channels.scenarios import Scenario
from thp_torch.csi import CSI
from thp_torch.files.access import PathLike
from thp_torch.files.configs import build, find_config, load_config
from thp_torch.link.mcs import check_table
from thp_torch.simulation.chunks import SlotTiming
from thp_torch.simulation.drawn import DrawnChunk
from thp_torch.simulation.drop_pair import Drops
from thp_torch.simulation.hardware import Hardware
from thp_torch.simulation.held_beams import BeamMaker, HeldBeams
from thp_torch.simulation.sounding import KINDS, POWER, Sounding, noise_std_at, sound, sweep_for_beams
from thp_torch.sionna.models import USUAL_PATH_LOSS_DB, sionna_defaults
from thp_torch.support.checks import check_choice, check_count, check_number, check_range
from thp_torch.system import System

CYCLIC_PREFIX = 1 / 14  # of an OFDM symbol's useful time, as in NR
# The attributes of a Link that say how the channel is sounded, each with the kinds of sounding that use it.
SOUNDING_FIELDS = {
    "sounding": KINDS,
    "soundings": KINDS,
    "interval_ms": KINDS,
    "age_ms": KINDS,
    "sounding_noise": ("ideal",),
    "uplink_db": ("sweep", "beams"),
    "sweeps": ("beams",),
    "sweep_interval_ms": ("beams",),
}
MOST_SWEEPS = 64
MOST_UPLINK_DB = 100
MOST_DBM = 200
THERMAL_NOISE_DBM_IN_HZ = -174
NOISE_FIGURE_DB = 10  # of a user at mmWave
MOST_CALIBRATION_DB = 10
MOST_PHASE_ERROR_DEG = 45
# Phase pilots cost in proportion to their number n, and the error that they leave to 1 / n. So the best n grows with
# the square root of the subcarriers, and is 1 for about this many.
SUBCARRIERS_FOR_ONE_PHASE_PILOT = 12


@dataclass(frozen=True)
class Link:
    """The settings of the coded link of `simulate`. The defaults are four resource blocks for users that walk.

    Attributes:
        subcarriers, spacing_hz, symbols: the grid of one slot.
        subband: the number of neighbouring subcarriers for which a user learns one filter.
        speed_kmh: one speed, or the range from which each user draws its own.
        soundings, interval_ms: how many the base station forecasts from, and the time between two.
        age_ms: from the last sounding to the middle of the slot.
        sounding_noise: the standard deviation of an ideal sounding's noise, relative to the channels' own. With
            `power_dbm` it is relative to each user's own channel.
        mcs_table: of TS 38.214, as for `select_mcs`.
        sounding: what a sounding measures. "ideal" gives every antenna pair for free, which no hybrid array can
            measure. "sweep" measures the whole channel, through as many beam pairs as the RF chains need. "beams"
            holds T and F, which are fitted to a few old sweeps, and measures only FHT. With the last two the noise
            follows the SNR, and the airtime is deducted.
        uplink_db: a user's power on a subcarrier over the base station's, at equal noise.
        sweeps, sweep_interval_ms: how many old sweeps the beams are fitted to, and the time between two.
        calibration_db, calibration_deg: the standard deviations of the error in each base station antenna's amplitude
            and phase, by which the downlink differs from the uplink that is sounded.
        evm: the transmitter's error vector magnitude, as a fraction: 0.035 is 3.5 %.
        phase_noise_deg: the standard deviation of the common phase error of each OFDM symbol, at each user.
        power_dbm: the base station's power over all the link's subcarriers. It puts the link in physical units, in
            place of an SNR: 3GPP's models keep their path loss and shadowing, and your histories their gains.
        noise_dbm: a user's noise over those subcarriers. By default it is thermal noise with a noise figure of 10 dB.

    >>> import thp_torch as thp
    >>> drops = thp.Link(subcarriers=12, speed_kmh=(0, 10)).draw(thp.Scenario(model="ray"), 3)
    >>> drops.soundings.channel.shape, drops.channel.shape
    (torch.Size([3, 8, 12, 4, 8, 32]), torch.Size([3, 2, 12, 4, 8, 32]))
    """

    subcarriers: int = 48
    spacing_hz: float = 120e3
    symbols: int = 14
    subband: int = 48
    speed_kmh: tuple[float, float] = (3.0, 3.0)
    soundings: int = 8
    interval_ms: float = 2.0
    age_ms: float = 2.0
    sounding_noise: float = 0.1
    mcs_table: int = 2
    sounding: str = "ideal"
    uplink_db: float = -7.0
    sweeps: int = 8
    sweep_interval_ms: float = 20.0
    calibration_db: float = 0.0
    calibration_deg: float = 0.0
    evm: float = 0.0
    phase_noise_deg: float = 0.0
    power_dbm: float | None = None
    noise_dbm: float | None = None

    def __post_init__(self) -> None:
        for name in ("subcarriers", "symbols", "subband"):
            check_count(name, getattr(self, name), least=2)
        for name in ("spacing_hz", "interval_ms", "sweep_interval_ms"):
            check_number(name, getattr(self, name), 0, strict=True)
        for name in ("age_ms", "sounding_noise"):
            check_number(name, getattr(self, name), 0)
        check_count("soundings", self.soundings, least=2, most=MOST_SOUNDINGS)
        check_count("sweeps", self.sweeps, most=MOST_SWEEPS)
        check_choice("sounding", self.sounding, KINDS)
        if abs(check_number("uplink_db", self.uplink_db)) > MOST_UPLINK_DB:
            raise ValueError(f"uplink_db must be within ±{MOST_UPLINK_DB} dB; got {self.uplink_db!r}.")
        check_table(self.mcs_table)
        self._check_hardware()
        for name in ("power_dbm", "noise_dbm"):
            level = getattr(self, name)
            if level is not None and abs(check_number(name, level)) > MOST_DBM:
                raise ValueError(f"{name} must be within ±{MOST_DBM} dBm; got {level!r}.")
        vars(self)["speed_kmh"] = tuple(sorted(check_range("speed_kmh", self.speed_kmh, 0)))

    def draw(
        self,
        channels: Scenario | str = "umi",
        count: int = 16,
        seed: int = 0,
        *,
        snr_db: float | None = None,
        feedback: bool = True,
        beams: BeamMaker | None = None,
    ) -> Drops:
        """`count` drops of a Scenario, or of the model of that name, on this link's subcarriers.

        Args:
            snr_db: gives the soundings the link's power and noise. All soundings but ideal ones need it. With
                `power_dbm` it is left out, and the channels and the noise are scaled alike, to gains around 1.
            feedback: whether held beams are fitted for THP, or for a linear design.
            beams: your own function from the sweeps to T and F, as for `Scheme`.

        Returns:
            `soundings`, a CSI [drops, times, subcarriers] as `forecast` takes it; and `channel`, the truth at equally
            spaced times from the slot's first symbol to its last, [drops, times, subcarriers, users, rx, tx]. Two
            times are enough unless the users are fast. With sounding="beams", the soundings are of the whitened FHT,
            and the result also has the attribute `beams`, which a `Slot` needs. It always unpacks into two parts.
        """
        scenario = Scenario(model=channels) if isinstance(channels, str) else channels
        check_used(self._changes(), [self])
        link = self._with_spacing_of(scenario)
        if link.power_dbm is not None:
            if snr_db is not None:
                raise ValueError(
                    "On a link with power_dbm, each user's SNR follows from its path loss. Leave out snr_db."
                )
            snr_db = link._power_over_noise_db() - USUAL_PATH_LOSS_DB
        if snr_db is None and self.sounding != "ideal":
            raise ValueError(f'The noise of sounding="{self.sounding}" follows the SNR. Give draw an snr_db.')
        if self.sounding != "beams" and (beams is not None or not feedback):
            raise ValueError('`beams` and `feedback` are for held beams. Give the link sounding="beams".')
        system = scenario.system
        link.airtime(system)  # refuses soundings that leave no time
        level_db = 0.0 if snr_db is None else check_number("snr_db", snr_db)
        chunk = link._drawn_chunk(scenario, count, seed)
        sweeps = sweep_for_beams(chunk, link._sounding(), system, level_db)
        held = None if sweeps is None else HeldBeams.from_sweeps(sweeps, system, feedback, beams)
        measured = sound(chunk, link._sounding(), system, level_db, held)
        soundings = CSI(measured.channel, POWER, noise_std_at(level_db), measured.error_std, wideband=True)
        return Drops(soundings, chunk.channel, held)

    def airtime(self, system: System) -> float:
        """The share of the time that the soundings take, for an array with the RF chains of `system`."""
        share = self._sounding().airtime(system, self._timing().symbol_ms)
        if share >= 1:
            interval = "interval_ms or sweep_interval_ms" if self.sounding == "beams" else "interval_ms"
            raise ValueError(
                f"The soundings of {system} would take {share:.0%} of the time, and leave none for data. Raise the "
                f"link's {interval}."
            )
        return share

    def _check_hardware(self) -> None:
        most = {
            "calibration_db": MOST_CALIBRATION_DB,
            "calibration_deg": MOST_PHASE_ERROR_DEG,
            "phase_noise_deg": MOST_PHASE_ERROR_DEG,
        }
        for name, limit in most.items():
            if check_number(name, getattr(self, name), 0) > limit:
                raise ValueError(f"{name} is a standard deviation of at most {limit}; got {getattr(self, name)!r}.")
        if check_number("evm", self.evm, 0) >= 1:
            raise ValueError(f"evm is a fraction below 1, so 3.5 % is 0.035; got {self.evm!r}.")

    def _changes(self) -> dict[str, Any]:
        """The attributes that are not at their default."""
        return {name: value for name, value in vars(self).items() if value != getattr(Link, name)}

    def _with_spacing_of(self, scenario: Scenario) -> Self:
        """A spacing that only the scenario sets becomes the link's."""
        if scenario.spacing_hz in (Scenario.spacing_hz, self.spacing_hz):
            return self
        if self.spacing_hz != Link.spacing_hz:
            raise ValueError(
                f"The Scenario has a spacing_hz of {scenario.spacing_hz:g}, and the link one of {self.spacing_hz:g}. "
                "Set it in one of them only."
            )
        return replace(self, spacing_hz=scenario.spacing_hz)

    def _drawn_chunk(self, scenario: Scenario, count: int, seed: int) -> DrawnChunk:
        on_grid = replace(scenario, subcarriers=self.subcarriers, spacing_hz=self.spacing_hz)
        if self.power_dbm is not None:
            on_grid = with_path_loss(on_grid)
        # Paid soundings of any timing get the drops of the default link, so that they can be compared across runs.
        reference = self if self.sounding == "ideal" else Link()
        return DrawnChunk(on_grid, count, seed, self.speed_kmh, self._timing(), reference._sounding().times_ms())

    def _sounding(self) -> Sounding:
        return Sounding(
            self.sounding,
            self.soundings,
            self.interval_ms,
            self.age_ms,
            self.sounding_noise,
            self.uplink_db,
            self.sweeps,
            self.sweep_interval_ms,
            has_path_loss=self.power_dbm is not None,
        )

    def _power_over_noise_db(self) -> float:
        """Of a link in physical units, before any path loss."""
        assert self.power_dbm is not None
        if self.noise_dbm is not None:
            return self.power_dbm - self.noise_dbm
        bandwidth_db = 10 * math.log10(self.subcarriers * self.spacing_hz)
        return self.power_dbm - (THERMAL_NOISE_DBM_IN_HZ + bandwidth_db + NOISE_FIGURE_DB)

    def _hardware(self) -> Hardware:
        return Hardware(self.calibration_db, self.calibration_deg, self.evm, self.phase_noise_deg)

    def _usual_phase_pilots(self) -> int:
        """In each OFDM symbol."""
        if not self.phase_noise_deg:
            return 0
        return max(1, round(math.sqrt(self.subcarriers / SUBCARRIERS_FOR_ONE_PHASE_PILOT)))

    def _timing(self) -> SlotTiming:
        return SlotTiming(self.symbols, symbol_ms=1e3 * (1 + CYCLIC_PREFIX) / self.spacing_hz)

    def _elements(self) -> int:
        """The resource elements of a slot."""
        return self.symbols * self.subcarriers

    def _grid(self) -> Any:
        with sionna_defaults() as phy:
            return phy.ofdm.ResourceGrid(self.symbols, self.subcarriers, self.spacing_hz)


def as_link(link: Link | Mapping[str, Any] | PathLike | None) -> Link:
    """From a Link, a mapping of its attributes, or a YAML file of them."""
    if isinstance(link, Link):
        return link
    if isinstance(link, str | os.PathLike):
        return load_config(Link, find_config(link))
    return build(Link, dict(link or {}), "link")


def changed_link(link: Link, changes: Mapping[str, Any]) -> Link:
    """`link` with other values of some attributes, which are read as those of a config are."""
    return as_link(vars(link) | dict(changes))


def check_used(names: Iterable[str], links: Sequence[Link]) -> None:
    """Refuse an attribute that was set, but that none of these links uses."""
    if any(link.noise_dbm is not None and link.power_dbm is None for link in links):
        raise ValueError("The link's noise_dbm has an effect only with power_dbm. Set that too, or leave it out.")
    kinds = {link.sounding for link in links}
    for name in names:
        users = SOUNDING_FIELDS.get(name, KINDS)
        if kinds.isdisjoint(users):
            wanted = " or ".join(f'"{kind}"' for kind in users)
            raise ValueError(f"The link's {name} has an effect only with sounding={wanted}. Set that, or leave it out.")
