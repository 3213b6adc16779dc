"""The way to a design whose layers have made all the choices: for `rx_subband`, and for the throughput.

A filter has few entries, so some of a group's subcarriers are enough to find it, and T and F too. The layers run on
those. A closing solve then gives every subcarrier its W and U, and meets a limit on each antenna. For the
throughput, the layers and that solve are compiled.
"""

from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.denormalisation import denormalise, state_of
from thp_torch.blocks.final_update import final_update
from thp_torch.blocks.iterate import Iterate, solve
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.solvers.constrained.antennas import next_prices, scaled_down
from thp_torch.solvers.engines import select
from thp_torch.solvers.engines.compiled import capabilities, launch
from thp_torch.solvers.engines.task import Task
from thp_torch.solvers.loop import Plan
from thp_torch.solvers.request import Request, Solve
from thp_torch.solvers.warm import better_of, no_worse_than_start
from thp_torch.structure.subbands import grouped
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2, take_rows

MOST_IN_GROUP = 8  # subcarriers that the layers run on
PRICE_ROUNDS = 20
PRICE_STEP = 0.9


def design_by_layers(solve_freely: Solve, free: Request, request: Request, tries_linear: bool) -> Design:
    """The design for `request`. `free` is the same with no limit on each antenna, of which the layers know nothing."""
    sampled = _on_representatives(free)
    design = _finished(solve_freely(sampled), request)
    if request.chooses_folding and tries_linear:  # from a poor initialisation, the layers' folding may be the worse
        linear = _finished(solve_freely(sampled.as_linear()), request)
        has_modulo = (design.folded & design.active).reshape(*request.csi.sample_shape, -1).any(-1)
        design = better_of(design.where(has_modulo, linear), linear, request)
    return design if request.start is None else no_worse_than_start(design, request)


def _group_size(request: Request) -> int:
    return min(request.rx_subband, request.csi.subcarriers)


def _on_representatives(request: Request) -> Request:
    """The request for at most `MOST_IN_GROUP` subcarriers of each group."""
    size = _group_size(request)
    if size <= MOST_IN_GROUP:
        return request
    picks = _evenly_spread(request.csi, size)
    start = request.start
    order = request.order
    return request._replace(
        csi=request.csi.select_subcarriers(picks),
        start=None if start is None else start.select_subcarriers(picks),
        order=order if isinstance(order, str) else take_rows(order, picks.reshape(order.shape[0], -1)),
        rx_subband=MOST_IN_GROUP,
    )


def _evenly_spread(csi: CSI, size: int) -> Tensor:
    """[*samples, groups · MOST_IN_GROUP]: in each group of this `size`, subcarriers spread over its live ones."""
    device = csi.channel.device
    is_live = grouped((csi.channel.detach() != 0).any((-3, -2, -1)), size, -1)  # [*samples, groups, size]
    live_first = (~is_live).argsort(dim=-1, stable=True)
    quantiles = (torch.arange(MOST_IN_GROUP, device=device) + 0.5) / MOST_IN_GROUP
    ranks = (quantiles * is_live.sum(-1, keepdim=True)).long()
    group_offsets = size * torch.arange(is_live.shape[-2], device=device)[:, None]
    return (live_first.gather(-1, ranks) + group_offsets).flatten(-2)


def nearest_representative(csi: CSI, size: int) -> Tensor:
    """[subcarriers]: for each subcarrier, the place of the nearest one among those of `_evenly_spread`."""
    subcarrier = torch.arange(csi.subcarriers, device=csi.channel.device)
    group = subcarrier // size
    place_in_group = subcarrier % size
    return group * MOST_IN_GROUP + place_in_group * MOST_IN_GROUP // size


def _finished(design: Design, request: Request) -> Design:
    """From the layers' design to one for every subcarrier, which meets a limit on each antenna."""
    csi = request.csi
    size = _group_size(request)
    if size > MOST_IN_GROUP:
        copied = design.select_subcarriers(nearest_representative(csi, size))
        design = _closing_solve(copied, request)
    if request.system.power_limit == "total":
        return design
    priced = _solved_everywhere(design, request, PRICE_ROUNDS)
    return better_of(scaled_down(priced, csi), scaled_down(design, csi), request)


def _closing_solve(design: Design, request: Request) -> Design:
    """`_solved_everywhere` with no limit on each antenna, on the fastest engine that takes it."""
    system = replace(request.system, power_limit="total")
    task = Task(request._replace(system=system, start=design), Plan(layers=(), iterations=0, feedback=design.modulo))
    return select.run(task, CLOSING_SOLVE).with_fields(qam=design.qam, user_qam=design.user_qam)


def _closing_solve_in_torch(task: Task) -> Design:
    assert task.request.start is not None
    return _solved_everywhere(task.request.start, task.request, price_rounds=0)


CLOSING_SOLVE = (
    select.Engine("compiled", capabilities.declines_closing_solve, launch.closing_solve),
    select.Engine("torch", select.never_declines, _closing_solve_in_torch),
)


def _solved_everywhere(design: Design, request: Request, price_rounds: int) -> Design:
    """With this design's T, F, order and folded streams, and from its P: the best W and U on every subcarrier."""
    problem = request.problem(design.modulo)
    state = state_of(problem, design, constant=False)
    state = solve(problem, Iterate(state), keep_order=True).state
    prices = torch.ones_like(state.tx_analog.real[..., 0])
    for _ in range(price_rounds):
        prices = next_prices(prices, _antenna_loads(problem, state), PRICE_STEP)
        state = _solved_at(problem, state, prices)
    solved = denormalise(problem, final_update(problem, state), request.csi)
    return solved.with_fields(qam=design.qam, user_qam=design.user_qam)


def _antenna_loads(problem: Problem, state: State) -> Tensor:
    """[S, 1, tx_antennas]: each antenna's power over the mean, with each group at its budget."""
    powers = abs2(state.tx_analog @ state.tx_digital).sum(-1)
    scales = problem.power / (problem.shared(powers.sum(-1), live_only=True) + TINY)
    loads = (powers * scales[..., None]).sum(1, keepdim=True) + TINY
    return loads / loads.mean(-1, keepdim=True)


def _solved_at(problem: Problem, state: State, prices: Tensor) -> State:
    """The solve in which antenna n's power costs its price π: as if its row of T were √π times as strong."""
    # Only thermal noise grows as the design backs off. CSI error falls with the signal.
    thermal_share = (problem.noise / problem.noise_scale).square().mean((1, 2))[:, None, None, None]
    roots = (1 + thermal_share * (prices[..., None] - 1)).sqrt()  # [S, 1, tx_antennas, 1]
    priced_problem = replace(problem, channel=problem.channel / roots.mT[:, :, None])
    priced_state = replace(state, tx_analog=state.tx_analog * roots)
    found = solve(priced_problem, Iterate(priced_state), keep_order=True).state
    return replace(found, tx_analog=state.tx_analog)
