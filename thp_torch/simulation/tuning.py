"""Each method's best shot: its streams, its pilots, its users' filter and its margin."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from torch import Tensor

from thp_torch.link.estimation import SPARE_USES
from thp_torch.simulation.contenders import forms_of, in_form
from thp_torch.simulation.link import Link
from thp_torch.simulation.slot import OwnReceiver, Slot
from thp_torch.simulation.trial import MARGINS_DB, Trial
from thp_torch.solvers.base import Precoder
from thp_torch.support.checks import check_choice, check_count, check_number

PILOTS = (8, 12, 16, 24, 32, 48, 72, 96, 144, 216, 320, 480)
DEGREES = (0, 1, 2, 3)
FIRST_MARGIN_DB = 3.0
OF_THE_DESIGN = ("streams", "loading")
OF_THE_SLOT = ("degree", "pilots", "chains", "subband")
SETTINGS = (*OF_THE_DESIGN, *OF_THE_SLOT, "margin_db")
SMOOTHING_DB = 0.5  # of the bits against the margin, which are rough as each user's MCS changes in steps
Settings = dict[str, Any]
# Runs a function on the trial of each tuning chunk, for a precoder, and joins the rows of all drops.
OverDrops = Callable[[Precoder, Callable[[Trial], Tensor]], Tensor]


def check_fixed(fixed: Mapping[str, Any]) -> Settings:
    """The settings that a user has fixed for one method."""
    for name, value in fixed.items():
        if check_choice("setting", name, SETTINGS) in ("margin_db", "loading"):
            check_number(name, value)
        else:
            check_count(name, value, least=0 if name == "degree" else 1)
    return dict(fixed)


def precoder_for(module: Precoder, settings: Settings) -> Precoder:
    """The module with these settings."""
    return in_form(module, **{name: settings[name] for name in OF_THE_DESIGN if name in settings})


def slot_for(precoder: Precoder, link: Link, settings: Settings, receiver: OwnReceiver | None) -> Slot:
    """The slot with these settings."""
    return Slot(precoder, link, receiver=receiver, **{name: settings[name] for name in OF_THE_SLOT})


def tuned(example: Trial, fixed: Settings, over_drops: OverDrops, receiver: OwnReceiver | None) -> Settings:
    """The best settings, by a search along one at a time. `example` is the method's trial on any drops."""
    module = example.precoder
    link = example.link
    choices = _choices(example, fixed)
    first_margin = 0.0 if example.offsets_db.any() else FIRST_MARGIN_DB  # an adapter has set the margins already
    best = first_settings(example, fixed)
    margin = fixed.get("margin_db", first_margin)
    is_margin_free = "margin_db" not in fixed and example.given is None
    if not is_margin_free and all(len(values) == 1 for values in choices.values()):
        return best | {"margin_db": margin}
    formed = cache(lambda *form: precoder_for(module, dict(form)))

    def judged(settings: Settings, margin: float) -> tuple[float, float]:
        """The mean bit/s/Hz at the best margin, and that margin."""
        precoder = formed(*((name, settings[name]) for name in OF_THE_DESIGN if name in settings))
        slot = slot_for(precoder, link, settings, receiver)
        bits = over_drops(precoder, lambda trial: trial.expected(slot, margin).sum(1)).mean(0)
        smooth = (-((MARGINS_DB[:, None] - MARGINS_DB) / SMOOTHING_DB).square() / 2).softmax(-1) @ bits
        place = smooth.argmax() if is_margin_free else (MARGINS_DB - margin).abs().argmin()
        return float(smooth[place]), float(MARGINS_DB[place]) if is_margin_free else margin

    most, margin = judged(best, margin)
    for name, values in choices.items():
        for step in (1, -1):
            start = place = values.index(best[name])
            while 0 <= (place := place + step) < len(values):
                settings = _with_pilots_enough(
                    best | {name: values[place]}, choices["pilots"], example, name != "pilots"
                )
                if settings is None or (found := judged(settings, margin))[0] <= most:
                    break
                best = settings
                most, margin = found
            if values.index(best[name]) != start:
                break
    return best | {"margin_db": margin}


def _choices(example: Trial, fixed: Settings) -> dict[str, tuple[int, ...]]:
    """The values of each setting, in the order in which the search takes them."""
    link = example.link
    system = example.precoder.system
    group = example.precoder._options.group
    own = max(system.user_chains)
    antennas = example.design.rx_analog.shape[-2]
    sizes = {max(2, min(link.subband, link.subcarriers) // parts) for parts in (1, 2, 4)}
    choices = forms_of(example.precoder) | {
        "degree": DEGREES,
        "pilots": PILOTS,
        "chains": tuple(sorted({min(count, antennas) for count in (own, own + 1, 2 * own, antennas)})),
        "subband": (group,) if group > 1 else tuple(sorted(sizes, reverse=True)),
    }
    if fixed.get("streams", choices["streams"][0]) not in choices["streams"]:
        raise ValueError(f"streams={fixed['streams']} cannot be set for a method that takes only {choices['streams']}.")
    return choices | {name: (value,) for name, value in fixed.items() if name in choices}


def first_settings(example: Trial, fixed: Settings) -> Settings:
    """Those that usually come close: a filter of degree 0 under `rx_subband`, and else of degree 1."""
    choices = _choices(example, fixed)
    usual = {"degree": 0 if example.precoder.rx_subband > 1 else 1, "pilots": 32 if example.design.modulo else 16}
    first = {name: usual[name] if usual.get(name) in values else values[0] for name, values in choices.items()}
    for trial in (first, first | {name: choices[name][0] for name in usual}):
        if settings := _with_pilots_enough(trial, choices["pilots"], example, may_add=True):
            return settings
    raise ValueError(
        f"No number of pilots among {choices['pilots']} serves {sum(example.design.streams)} streams and a filter of "
        f"degree {first['degree']}, and leaves room for data in a subband. Change those, or the link's `subband`."
    )


def _with_pilots_enough(settings: Settings, counts: tuple[int, ...], example: Trial, may_add: bool) -> Settings | None:
    """`settings`, with more pilots if the filter needs them and it `may_add` some. None if there is no room."""
    link = example.link
    streams = sum(min(own, settings["streams"]) for own in example.design.streams)
    chains = max(example.precoder.system.user_chains)
    needed = (settings["degree"] + 1) * settings["chains"] + SPARE_USES
    for count in counts:
        if example.design.modulo:  # its first filter has only the first stage of the pilots
            is_enough = max(streams, count // 4) >= needed and count >= streams + chains + needed
        else:
            is_enough = count >= max(streams, needed, chains + SPARE_USES)
        if is_enough and (count >= settings["pilots"] if may_add else count == settings["pilots"]):
            has_room = count < link.symbols * min(settings["subband"], link.subcarriers)
            return settings | {"pilots": count} if has_room else None
    return None
