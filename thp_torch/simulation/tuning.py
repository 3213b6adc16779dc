"""A search for the best settings, given a score. It knows nothing of the link, of ranks or of folders."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

Settings = dict[str, Any]
Choices = Mapping[str, Sequence[Any]]  # each setting's values, in an order in which neighbours are alike
Move = dict[str, int]  # the number of places by which some settings move among their values

# A setting that is neither coupled nor scanned, and that loses this much of the best score, is not rescued by
# another value of the inner setting.
HOPELESS_SHARE = 0.9


class CoordinateSearch:
    """Moves one setting at a time to a neighbouring value, until no move raises the score.

    Three refinements keep it from stopping early where settings interact. After each move the `inner` setting is
    searched anew. The `coupled` settings also move together. A `scanned` setting jumps to all of its values, since
    the score need not rise steadily along it.

    Args:
        score: to be maximised. It is called at most once for each combination of values.
        is_allowed: says which combinations may be tried.
    """

    def __init__(
        self,
        score: Callable[[Settings], float],
        choices: Choices,
        is_allowed: Callable[[Settings], bool],
        inner: str,
        coupled: Sequence[str] = (),
        scanned: Sequence[str] = (),
    ) -> None:
        self._score = score
        self._choices = choices
        self._is_allowed = is_allowed
        self._inner = inner
        self._coupled = coupled
        self._scanned = scanned
        self._scores: dict[tuple[Any, ...], float] = {}

    def best_from(self, start: Settings) -> Settings:
        """A local optimum that is at least as good as `start`, which must be allowed."""
        self._scored(start)
        best = self._with_best_inner(start)
        while True:
            before = best
            for move in self._moves():
                best = self._followed(move, best)
            if best == before:
                return best

    def _moves(self) -> Iterator[Move]:
        for name, values in self._choices.items():
            if name != self._inner:
                farthest = len(values) - 1 if name in self._scanned else 1
                for step in range(farthest, 0, -1):
                    yield {name: step}
                    yield {name: -step}
        if self._coupled:
            for steps in itertools.product((1, -1), repeat=len(self._coupled)):
                yield dict(zip(self._coupled, steps, strict=True))

    def _followed(self, move: Move, best: Settings) -> Settings:
        """`best`, after `move` has been repeated for as long as it raises the score."""
        while True:
            candidate = self._candidate(move, best)
            if candidate is None or self._scored(candidate) <= self._scored(best):
                return best
            best = candidate

    def _candidate(self, move: Move, best: Settings) -> Settings | None:
        """The neighbour of `best`, with the best value of the inner setting. None if there is no such neighbour."""
        moved = self._moved(best, move)
        if moved is None:
            return None
        allowed = nearest_allowed(moved, self._inner, self._choices[self._inner], self._is_allowed)
        if allowed is None:
            return None
        interacts = any(name in self._coupled or name in self._scanned for name in move)
        if not interacts and self._scored(allowed) < HOPELESS_SHARE * self._scored(best):
            return None
        return self._with_best_inner(allowed)

    def _with_best_inner(self, start: Settings) -> Settings:
        """A line search over the inner setting: upwards, and downwards if that gains nothing."""
        best = start
        for step in (1, -1):
            candidate = self._moved(best, {self._inner: step})
            while candidate and self._is_allowed(candidate) and self._scored(best) < self._scored(candidate):
                best = candidate
                candidate = self._moved(best, {self._inner: step})
        return best

    def _moved(self, settings: Settings, move: Move) -> Settings | None:
        """None if a setting has no further value in that direction."""
        moved = dict(settings)
        for name, step in move.items():
            values = self._choices[name]
            place = values.index(settings[name]) + step
            if not 0 <= place < len(values):
                return None
            moved[name] = values[place]
        return moved

    def _scored(self, settings: Settings) -> float:
        key = tuple(settings[name] for name in self._choices)
        if key not in self._scores:
            self._scores[key] = self._score(settings)
        return self._scores[key]


def nearest_allowed(
    settings: Settings, name: str, values: Sequence[Any], is_allowed: Callable[[Settings], bool]
) -> Settings | None:
    """`settings` if they are allowed, and else with the next higher, or lower, value of `name` that is."""
    place = values.index(settings[name])
    candidates = (settings | {name: value} for value in [*values[place:], *reversed(values[:place])])
    return next(filter(is_allowed, candidates), None)
