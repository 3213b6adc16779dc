"""One call of a precoder, after its checks: what precoders hand to each other."""

from typing import NamedTuple

from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.system import System


class Request(NamedTuple):
    """What to design."""

    system: System
    csi: CSI  # as the precoder believes it: without its error, unless the design is robust
    order: str | Tensor  # a rule that needs the channel, or [samples, subcarriers, D]
    start: Design | None = None  # an earlier design, fitted to `csi`
    hybrid: bool = True  # False holds T and F at I, for a system with an RF chain on every antenna

    def problem(self, feedback: bool) -> Problem:
        """The normalised problem, for THP if `feedback` and else for a linear design."""
        return Problem.of(self.system, self.csi, feedback=feedback, hybrid=self.hybrid)
