"""The settings that are tuned for each method: their choices, where the search begins, and which ones can run."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from thp_torch.link.estimation import SPARE_USES
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.sionna_rzf import SionnaRZF
from thp_torch.simulation.slot import Slot
from thp_torch.simulation.tuning import Settings, nearest_allowed
from thp_torch.solvers.base import options_of
from thp_torch.solvers.custom import Function
from thp_torch.solvers.field.rzf import RZF
from thp_torch.studies.contenders import is_resizable
from thp_torch.support.checks import check_choice, check_count, check_number

OF_THE_DESIGN = ("streams", "loading")
OF_THE_SLOT = ("degree", "pilots", "chains", "subband", "phase_pilots")
SETTINGS = (*OF_THE_DESIGN, *OF_THE_SLOT, "margin_db")

PILOTS = (8, 12, 16, 24, 32, 48, 72, 96, 144, 216, 320, 480)
PHASE_PILOTS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # in each OFDM symbol
DEGREES = (0, 1, 2, 3)
SUBBAND_PARTS = (1, 2, 4, 8)  # into which the link's subband may be divided
RZF_LOADINGS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
USUAL_LOADING = 1.0
USUAL_THP_PILOTS = 32
USUAL_LINEAR_PILOTS = 16
FIRST_STAGE_PART = 4  # a quarter of THP's pilots are sent without the modulo


def check_fixed(fixed: Mapping[str, Any]) -> Settings:
    """The settings that a user has fixed for one method."""
    for name, value in fixed.items():
        check_choice("setting", name, SETTINGS)
        if name == "margin_db":
            check_number(name, value)
        elif name == "loading":
            check_number(name, value, least=0)
        else:
            check_count(name, value, least=0 if name in ("degree", "phase_pilots") else 1)
    return dict(fixed)


def choices_for(setup: Setup) -> dict[str, tuple[Any, ...]]:
    """The values of each setting but the margin. One that the user has fixed has one value."""
    choices = design_choices(setup) | {
        "degree": DEGREES,
        "pilots": PILOTS,
        "chains": _chain_choices(setup),
        "subband": _subband_choices(setup),
    }
    if setup.link.phase_noise_deg:
        choices["phase_pilots"] = _phase_pilot_choices(setup)
    fixed = {name: value for name, value in setup.fixed.items() if name in OF_THE_SLOT}
    if "chains" in fixed:  # a user cannot keep more combinations of its antennas than the design has
        fixed["chains"] = min(fixed["chains"], setup.traits.rx_chains)
    return choices | {name: (value,) for name, value in fixed.items()}


def design_choices(setup: Setup) -> dict[str, tuple[Any, ...]]:
    """The values of the settings that change the design itself."""
    module = setup.precoder
    most = max(setup.traits.streams)
    choices: dict[str, tuple[Any, ...]] = {"streams": tuple(range(most, 0, -1)) if is_resizable(module) else (most,)}
    fixed = dict(setup.fixed)
    if most < fixed.get("streams", 0) <= max(module.system.user_streams):  # a user's code that sends fewer anyway
        fixed["streams"] = most
    if fixed.get("streams", most) not in choices["streams"]:
        raise ValueError(
            f"streams={fixed['streams']} cannot be set for {setup.name}, which takes only {choices['streams']}."
        )
    if isinstance(module, RZF | SionnaRZF):
        choices["loading"] = RZF_LOADINGS if module.loading == USUAL_LOADING else (module.loading,)
    return choices | {name: (value,) for name, value in fixed.items() if name in choices}


def _chain_choices(setup: Setup) -> tuple[int, ...]:
    own = max(setup.served.user_chains)
    most = setup.traits.rx_chains
    return tuple(sorted({min(count, most) for count in (own, own + 1, 2 * own, most)}))


def _subband_choices(setup: Setup) -> tuple[int, ...]:
    group = max(options_of(setup.precoder).group, setup.traits.rx_subband)
    if group > 1:
        return (group,)
    widest = min(setup.link.subband, setup.link.subcarriers)
    return tuple(sorted({max(2, widest // parts) for parts in SUBBAND_PARTS}, reverse=True))


def _phase_pilot_choices(setup: Setup) -> tuple[int, ...]:
    fitting = [count for count in PHASE_PILOTS if 2 * count <= setup.link.subcarriers]
    return tuple(sorted({*fitting, setup.usual_phase_pilots}))


def first_settings(setup: Setup) -> Settings:
    """Those that usually come close: a filter of degree 0 under `rx_subband`, and else of degree 1."""
    choices = choices_for(setup)
    usual = {
        "degree": 0 if setup.traits.rx_subband > 1 else 1,
        "pilots": USUAL_THP_PILOTS if setup.traits.has_modulo else USUAL_LINEAR_PILOTS,
        "phase_pilots": setup.usual_phase_pilots,
        "loading": USUAL_LOADING,
    }
    first = {name: usual[name] if usual.get(name) in values else values[0] for name, values in choices.items()}
    for degree in (first["degree"], choices["degree"][0]):
        settings = nearest_allowed(first | {"degree": degree}, "pilots", choices["pilots"], partial(can_run, setup))
        if settings is not None:
            return settings
    raise ValueError(
        f"No number of pilots among {choices['pilots']} serves {sum(setup.traits.streams)} streams and a filter of "
        f"degree {first['degree']}, and leaves room for data in a subband. Change those, the phase_pilots, or the "
        "link's `subband`."
    )


def can_run(setup: Setup, settings: Settings) -> bool:
    """Whether the pilots are enough for the users' filters, and leave room for data."""
    pilots = settings["pilots"]
    free_subcarriers = min(settings["subband"], setup.link.subcarriers - settings.get("phase_pilots", 0))
    if pilots >= setup.link.symbols * free_subcarriers:
        return False
    streams = sum(min(own, settings["streams"]) for own in setup.traits.streams)
    chains = max(setup.served.user_chains)
    for_the_filter = (settings["degree"] + 1) * settings["chains"] + SPARE_USES
    if not setup.traits.has_modulo:
        return pilots >= max(streams, for_the_filter, chains + SPARE_USES)
    first_stage = max(streams, pilots // FIRST_STAGE_PART)  # THP's first filter has only these
    return first_stage >= for_the_filter and pilots >= streams + chains + for_the_filter


def slot_for(setup: Setup, settings: Settings) -> Slot:
    """The slot with these settings."""
    of_the_slot = {name: settings[name] for name in OF_THE_SLOT if name in settings}
    precoder = setup.precoder_for(settings)
    if setup.traits.streams != setup.precoder.system.user_streams:  # the pilots must be for the streams that are sent
        precoder = Function(setup.served, precoder)
    return Slot(precoder, setup.link, transmitter=setup.transmitter, receiver=setup.receiver, **of_the_slot)
