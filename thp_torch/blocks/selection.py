"""Whom to serve, when there are more streams than RF chains."""

import torch
from torch import Tensor

from thp_torch.blocks.initial_combiners import strongest_rows
from thp_torch.blocks.objective import Objective
from thp_torch.blocks.order import eliminate
from thp_torch.blocks.problem import Problem
from thp_torch.support.tensors import diagonal, identity_like

LEAST_GAIN = 1e-12  # in nats; among streams that add nothing, the priorities then decide


def with_selection(problem: Problem) -> Objective:
    """The problem's objective, in which only `tx_chains` streams keep a priority above zero.

    They are picked one by one, each for the most weighted rate that it adds to log det(I + GGᴴ / chains).
    """
    chains = problem.system.tx_chains
    priorities = problem.objective.priorities
    if priorities is None:
        priorities = problem.power.new_ones(problem.power.shape[0], 1, problem.system.total_streams)
    return problem.objective._replace(priorities=priorities * _chosen(problem, priorities, chains))


@torch.no_grad()
def _chosen(problem: Problem, priorities: Tensor, count: int) -> Tensor:
    """[samples, 1, D]: the `count` streams that in turn add most to the weighted log det(I + GGᴴ / count)."""
    rows = strongest_rows(problem)
    gram = rows @ rows.mH / count
    gram = gram + identity_like(gram)
    chosen = torch.zeros_like(priorities, dtype=torch.bool)
    for _ in range(count):
        added_nats = diagonal(gram).clamp(min=1).log().mean(1, keepdim=True)
        gains = priorities * (added_nats + LEAST_GAIN)
        pick = gains.masked_fill(chosen, -1).argmax(-1, keepdim=True)
        chosen = chosen.scatter(-1, pick, True)
        gram = eliminate(gram, pick.expand(-1, gram.shape[1], -1))
    return chosen
