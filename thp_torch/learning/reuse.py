"""Which training steps share their drawn channels, for models whose drawing takes longer than a step."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable

from torch import Tensor

USES_OF_3GPP_DROPS = 4
BATCHES_IN_ROUND = 4  # which take turns, so that no two steps in a row see the same drops


class ReusedDrops:
    """Each scenario's steps go through a few new batches of drops, and then through the same ones again.

    With three uses, a scenario's steps get the batches 0 1 2 3, 0 1 2 3, 0 1 2 3, 4 5 6 7, and so on. That depends on
    the step alone, so a resumed run draws again the batches that an unbroken one has kept.
    """

    def __init__(self) -> None:
        self._steps_of: dict[int, list[int]] = defaultdict(list)  # of each scenario
        self._turn_of: list[int] = []  # of each step, among those of its scenario
        self._kept: dict[int, OrderedDict[tuple[int, int], Tensor]] = defaultdict(OrderedDict)

    def first_use(self, step: int, uses: int, scenario_at: Callable[[int], int]) -> int:
        """The step that first uses the drops of `step`. `scenario_at` gives the index of any step's scenario."""
        for earlier in range(len(self._turn_of), step + 1):
            steps = self._steps_of[scenario_at(earlier)]
            self._turn_of.append(len(steps))
            steps.append(earlier)
        turn = self._turn_of[step]
        start_of_round = turn - turn % (uses * BATCHES_IN_ROUND)
        return self._steps_of[scenario_at(step)][start_of_round + turn % BATCHES_IN_ROUND]

    def kept(self, scenario: int, rank: int, step: int) -> Tensor | None:
        """The drops that `step` has drawn, if they are still there."""
        return self._kept[scenario].get((rank, step))

    def keep(self, scenario: int, rank: int, step: int, channels: Tensor) -> None:
        """In place of the scenario's oldest batch."""
        batches = self._kept[scenario]
        batches[rank, step] = channels
        if len(batches) > BATCHES_IN_ROUND:
            batches.popitem(last=False)
