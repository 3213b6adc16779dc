"""The way to a design whose layers have made all the choices: for `rx_subband`, and for the throughput.

A filter has few entries, so some of a group's subcarriers are enough to find it, and T and F too. The layers run on
those. A closing solve then gives every subcarrier its W and U, and meets a limit on each antenna.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.denormalisation import denormalise, state_of
from thp_torch.blocks.final_update import final_update
from thp_torch.blocks.iterate import Iterate, solve
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.design import Design
from thp_torch.solvers.constrained.antennas import next_prices, scaled_down
from thp_torch.solvers.request import Request
from thp_torch.solvers.warm import better_of
from thp_torch.structure.subbands import grouped
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2, take_rows

MOST_IN_GROUP = 8  # subcarriers that the layers run on
PRICE_ROUNDS = 20
PRICE_STEP = 0.9


def design_by_layers(solve_freely: Callable[[Request], Design], free: Request, request: Request) -> Design:
    """The design for `request`. `free` is the same with no limit on each antenna, of which the layers know nothing."""
    csi = request.csi
    size = min(request.rx_subband, request.csi.subcarriers)
    if size <= MOST_IN_GROUP:
        design = solve_freely(free)
    else:
        place = torch.arange(csi.subcarriers, device=csi.channel.device)
        nearest = place // size * MOST_IN_GROUP + place % size * MOST_IN_GROUP // size
        design = _completed(solve_freely(_on_some_subcarriers(free, size)).select_subcarriers(nearest), request, 0)
    if request.system.power_limit == "total":
        return design
    priced = _completed(design, request, PRICE_ROUNDS)
    return better_of(scaled_down(priced, csi), scaled_down(design, csi), request)


def _on_some_subcarriers(request: Request, size: int) -> Request:
    """For `MOST_IN_GROUP` subcarriers of each group, spread evenly over its live ones."""
    csi = request.csi
    start = request.start
    order = request.order
    is_live = grouped((csi.channel.detach() != 0).any((-3, -2, -1)), size, -1)
    shares = (torch.arange(MOST_IN_GROUP, device=is_live.device) + 0.5) / MOST_IN_GROUP
    picks = (~is_live).argsort(dim=-1, stable=True).gather(-1, (shares * is_live.sum(-1, keepdim=True)).long())
    picks = (picks + size * torch.arange(picks.shape[-2], device=picks.device)[:, None]).flatten(-2)
    return request._replace(
        csi=csi.select_subcarriers(picks),
        start=start and start.select_subcarriers(picks),
        order=order if isinstance(order, str) else take_rows(order, picks.reshape(len(order), -1)),
        rx_subband=MOST_IN_GROUP,
    )


def _completed(design: Design, request: Request, price_rounds: int) -> Design:
    """With this design's T, F, order and folded streams, and from its P: the best W and U on every subcarrier."""
    problem = request.problem(design.modulo)
    state = solve(problem, Iterate(state_of(problem, design, constant=False)), keep_order=True).state
    prices = torch.ones_like(state.tx_analog.real[..., :1])
    for _ in range(price_rounds):
        prices = next_prices(prices[..., 0], _antenna_loads(problem, state), PRICE_STEP)[..., None]
        state = _solved_at(problem, state, prices)
    return denormalise(problem, final_update(problem, state), request.csi).with_fields(
        qam=design.qam, user_qam=design.user_qam
    )


def _antenna_loads(problem: Problem, state: State) -> Tensor:
    """[S, 1, tx_antennas]: each antenna's power over the mean, with each group at its budget."""
    powers = abs2(state.tx_analog @ state.tx_digital).sum(-1)
    scales = problem.power / (problem.shared(powers.sum(-1), live_only=True) + TINY)
    loads = (powers * scales[..., None]).sum(1, keepdim=True) + TINY
    return loads / loads.mean(-1, keepdim=True)


def _solved_at(problem: Problem, state: State, prices: Tensor) -> State:
    """The solve in which antenna n's power costs its price π: as if its row of T were √π times as strong."""
    # Only thermal noise grows as the design backs off. CSI error falls with the signal.
    thermal = (problem.noise / problem.noise_scale).square().mean((1, 2))[:, None, None, None]
    roots = (1 + thermal * (prices - 1)).sqrt()
    priced = replace(problem, channel=problem.channel / roots.mT[:, :, None])
    found = solve(priced, Iterate(replace(state, tx_analog=state.tx_analog * roots)), keep_order=True).state
    return replace(found, tx_analog=state.tx_analog)
