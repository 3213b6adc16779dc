"""The tuning of one scheme at one SNR: the score of its settings, and the search over them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from thp_torch.simulation.adaptation.margins import MARGINS_DB, USUAL_MARGIN_DB
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.settings import can_run, choices_for, first_settings
from thp_torch.simulation.tuning import CoordinateSearch, Settings

SMOOTHING_DB = 0.5  # of the bits against the margin, which are rough as each user's MCS changes in steps
FAR_MARGIN_DB = 1.0  # from the margin that a slot was sent at, beyond which its estimate is worth making again
COUPLED = ("subband", "degree")  # both decide how closely a filter follows the channel, and both cost pilots
SCANNED = ("chains",)  # one more costs pilots and may gain nothing, where all of a user's antennas gain much


def best_settings(setup: Setup, expected_bits: Callable[[Settings], Tensor]) -> Settings:
    """The settings that deliver the most, with their margin.

    `expected_bits` gives the mean bit/s/Hz over the tuning drops at each of `MARGINS_DB`.
    """
    choices = choices_for(setup)
    start = first_settings(setup)
    score = Score(setup, expected_bits)
    is_all_fixed = not score.is_margin_free and all(len(values) == 1 for values in choices.values())
    if is_all_fixed:
        return start | {"margin_db": score.margin_db}
    search = CoordinateSearch(score, choices, partial(can_run, setup), inner="pilots", coupled=COUPLED, scanned=SCANNED)
    best = search.best_from(start)
    if best != start and score.was_sent_far_from_its_margin(best):
        score.send_at_margin_of(best)
    return best | {"margin_db": score.best_margin_of(best)}


class Margins(NamedTuple):
    """Of one choice of the settings."""

    sent_db: float
    best_db: float


class Score:
    """The bit/s/Hz of some settings at their best margin. One slot gives the bits at all margins.

    That slot is sent at the margin of the best settings so far, since the estimate is most exact near it.
    """

    def __init__(self, setup: Setup, expected_bits: Callable[[Settings], Tensor]) -> None:
        traits = setup.traits
        usual_db = 0.0 if traits.has_own_margins or traits.has_own_mcs else USUAL_MARGIN_DB
        self.margin_db = setup.fixed.get("margin_db", usual_db)
        self.is_margin_free = "margin_db" not in setup.fixed and not traits.has_own_mcs
        self._expected_bits = expected_bits
        self._most_bits = -1.0
        self._margins: dict[frozenset[tuple[str, float]], Margins] = {}

    def __call__(self, settings: Settings) -> float:
        bits = _smoothed(self._expected_bits(settings | {"margin_db": self.margin_db}))
        if self.is_margin_free:
            place = bits.argmax()
            margin_db = float(MARGINS_DB[place])
        else:
            place = (MARGINS_DB - self.margin_db).abs().argmin()
            margin_db = self.margin_db
        self._margins[frozenset(settings.items())] = Margins(self.margin_db, margin_db)
        if bits[place] > self._most_bits:
            self._most_bits = float(bits[place])
            self.margin_db = margin_db
        return float(bits[place])

    def best_margin_of(self, settings: Settings) -> float:
        """For settings that have been scored."""
        return self._margins[frozenset(settings.items())].best_db

    def was_sent_far_from_its_margin(self, settings: Settings) -> bool:
        """That happens after a move from much worse settings, which needed a wide margin."""
        margins = self._margins[frozenset(settings.items())]
        return abs(margins.sent_db - margins.best_db) > FAR_MARGIN_DB

    def send_at_margin_of(self, settings: Settings) -> None:
        """Score these settings again, at the margin that was found best for them."""
        self.margin_db = self.best_margin_of(settings)
        self(settings)


def _smoothed(bits: Tensor) -> Tensor:
    """[margins], averaged under a Gaussian window."""
    distances = (MARGINS_DB[:, None] - MARGINS_DB) / SMOOTHING_DB
    return (-distances.square() / 2).softmax(-1) @ bits
