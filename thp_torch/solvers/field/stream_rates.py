"""What a linear stream of a given MSE is worth to a baseline's objective."""

from typing import NamedTuple

import torch
from torch import Tensor

from thp_torch.blocks.coding import equivalent_errors
from thp_torch.blocks.problem import Problem
from thp_torch.support.linalg import TINY


class StreamRates(NamedTuple):
    """Both are [samples, groups, D], and include the users' priorities."""

    nats: Tensor
    weights: Tensor  # minus the derivative of `nats` in the MSE


def is_coded(problem: Problem) -> bool:
    """Whether the objective is the throughput."""
    return problem.objective.inputs == "coded"


def stream_rates(problem: Problem, errors: Tensor) -> StreamRates:
    """From the MSEs [samples, groups, D]: Shannon's rate −log MSE, or for the throughput the rate of NR's codes."""
    if is_coded(problem):
        is_plain = torch.ones_like(errors, dtype=torch.bool)
        equivalent, slopes = equivalent_errors(problem, errors, is_plain)
    else:
        equivalent = errors + TINY
        slopes = torch.ones_like(errors)
    priorities = 1.0 if problem.objective.priorities is None else problem.objective.priorities
    return StreamRates(nats=-priorities * equivalent.log(), weights=priorities * slopes / equivalent)
