"""What a design is for: the sum MSE, the sum rate or fairness, with a priority for each user.

All are one family. With m_k the MSE of stream k and a_k its priority, the cost is D times the power mean
(Σ a_k m_k^p / Σ a_k)^(1/p). With p = 1 it is the sum MSE. As p → 0 it is the geometric mean, whose logarithm is minus
the rate. With p = 4 it is held by the worst streams. Its gradient is that of Σ w_k m_k with w = a · m^(p−1), so each
solve takes those weights anew, and puts √w on the diagonal of U. Nothing else has to change.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.support.precision import tiny, tolerances

EXPONENTS = {"mse": 1, "rate": 0, "fair": 4, "throughput": 0}
RATE_ORDER_EXPONENT = 1 / 64  # stands in for p = 0 in the greedy order, so that pivots still settle ties


class Objective(NamedTuple):
    """The exponent p, and the priorities a [samples, 1, D] in the users' order; None if they are equal.

    With "uniform" or "coded" `inputs`, 2^−rate of such inputs takes the place of each MSE: see coding.py. Coded
    inputs use the schemes of `mcs_table`.
    """

    exponent: int = 1
    priorities: Tensor | None = None
    inputs: str = "gaussian"
    mcs_table: int = 2

    @property
    def is_weighted(self) -> bool:
        """Whether it is anything but the paper's sum MSE."""
        return self.exponent != 1 or self.priorities is not None or self.inputs != "gaussian"

    @property
    def caution(self) -> float:
        """A factor on every step, as the cost curves more sharply with a higher exponent."""
        return 1 / math.sqrt(max(self.exponent, 1))

    def cost(self, errors: Tensor, order: Tensor | None = None) -> Tensor:
        """[samples], from the MSEs [samples, subcarriers, D] in this `order`, or in the users'."""
        shares = self._shares(errors, order)
        errors = errors + tiny(errors)
        if self.exponent == 0:
            return errors.shape[-1] * (shares * errors.log()).mean((1, 2)).exp()
        return errors.shape[-1] * (shares * errors**self.exponent).mean((1, 2)) ** (1 / self.exponent)

    def terms(self, errors: Tensor) -> Tensor:
        """m^p, or log m: the cost rises with their sum, each times its priority."""
        return errors**self.exponent if self.exponent else errors.log()

    def term(self, error: Tensor, stream: int) -> Tensor:
        """a · m^p, or a · log m, for one stream's MSE [samples, subcarriers, 1]: the cost rises with their sum."""
        value = self.terms(error)
        return value if self.priorities is None else value * self.priorities[..., stream, None]

    def stream_weights(self, errors: Tensor, order: Tensor | None, slopes: Tensor | None = None) -> Tensor:
        """w, shaped like `errors`, with a mean of 1. If those stand for the MSEs, `slopes` are their derivatives."""
        weights = self._shares(errors, order) * errors ** (self.exponent - 1)
        if slopes is not None:
            weights = weights * slopes
        return weights / weights.mean((1, 2), keepdim=True) + tiny(errors)

    def delays(self) -> Tensor | None:
        """(max a / a)^(1/p), a factor on each pivot of the greedy order: a stream of high priority goes early."""
        if self.priorities is None:
            return None
        ratio = self.priorities.amax(-1, keepdim=True) / (self.priorities + tiny(self.priorities))
        log_delays = ratio.log() / (self.exponent or RATE_ORDER_EXPONENT)
        return log_delays.clamp(max=tolerances(ratio).most_delay).exp()

    def _shares(self, errors: Tensor, order: Tensor | None) -> Tensor:
        """The priorities with a mean of 1."""
        if self.priorities is None:
            return torch.ones_like(errors)
        shares = (self.priorities / self.priorities.mean(-1, keepdim=True)).expand_as(errors)
        return shares if order is None else shares.gather(-1, order)


SUM_MSE = Objective()
