"""What the field's baselines share. They work on the normalised channel, where noise and power are 1."""

from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.denormalisation import denormalise
from thp_torch.blocks.initial_combiners import strongest_rows
from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.blocks.steps import update_rx_digital
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.matrices import complete
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.field.groups import group_mean, spread
from thp_torch.solvers.request import Request
from thp_torch.structure.streams import split_streams
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2, identity_like

SILENT_STREAM = 1e-9  # share of the power below which a stream is off


class Baseline(Precoder):
    """A linear design with MMSE receivers. With `rx_subband`, each user has one for a whole group."""

    objective = "rate"

    def solve_request(self, request: Request) -> Design:
        problem = request.problem(feedback=False)
        beams, analog = self.matrices(problem)
        power = group_mean(problem, abs2(beams).sum(-2, keepdim=True))
        is_on = power > SILENT_STREAM * power.sum(-1, keepdim=True)
        beams = beams * spread(problem, is_on)
        if problem.rx_subband > 1:
            return _with_shared_receivers(problem, beams, analog, request.csi)
        return _with_own_receivers(problem, beams, analog, request.csi)

    def matrices(self, problem: Problem) -> tuple[Tensor, dict[str, Tensor]]:
        """W [samples, subcarriers, chains, D], and the analog parts by name; a digital design has only F = I."""
        raise NotImplementedError


def _with_own_receivers(problem: Problem, beams: Tensor, analog: dict[str, Tensor], csi: CSI) -> Design:
    """The design in which each subcarrier has its own receivers and its own budget."""

    def with_batch_axes(matrix: Tensor) -> Tensor:
        shape = matrix.shape[2:]
        return matrix.expand(-1, csi.subcarriers, *shape).reshape(*csi.batch_shape, *shape)

    system = problem.system
    parts = {name: with_batch_axes(matrix) for name, matrix in analog.items()}
    fields = complete(csi, with_batch_axes(beams), parts, system.user_streams, beams_are_digital=True)
    return Design.unchecked(**fields, qam=system.qam)


def _with_shared_receivers(problem: Problem, beams: Tensor, analog: dict[str, Tensor], csi: CSI) -> Design:
    """The design in which each group has one MMSE receiver for each user, and one budget."""
    samples, subcarriers, chains, streams = beams.shape
    problem = replace(problem, hybrid="tx_analog" in analog)
    no_tx_analog = torch.eye(chains).to(beams).expand(samples, 1, -1, -1)
    without_receivers = State(
        rx_digital=beams.new_empty(0),
        rx_analog=analog["rx_analog"],
        tx_analog=analog.get("tx_analog", no_tx_analog),
        order=torch.arange(streams, device=beams.device).expand(samples, subcarriers, -1),
        tx_digital=beams,
        feedback=torch.eye(streams).to(beams).expand(samples, subcarriers, -1, -1),
        objective=problem.power,
    )
    return denormalise(problem, update_rx_digital(problem, without_receivers), csi)


def digital_receivers(problem: Problem) -> dict[str, Tensor]:
    """F = I, less the padding."""
    antennas = problem.system.user_antennas
    present = problem.mask(antennas, antennas).to(problem.channel)
    identities = present * identity_like(present)
    return {"rx_analog": identities.expand(problem.channel.shape[0], 1, -1, -1, -1)}


def eigenmode_rows(problem: Problem) -> Tensor:
    """[..., D, tx]: each user's strongest singular directions, as its streams' channels. A group shares them."""
    return strongest_rows(replace(problem, hybrid=False))


def stream_selector(streams: tuple[int, ...], like: Tensor) -> Tensor:
    """[users, streams, D]: each user's rows of the identity."""
    return split_streams(torch.eye(sum(streams)).to(like), streams)


def own_columns(matrix: Tensor, streams: tuple[int, ...]) -> Tensor:
    """[..., users, n, D] to each user's own streams, [..., users, n, streams]."""
    return matrix @ stream_selector(streams, matrix).mT


def block_diagonal(blocks: Tensor, streams: tuple[int, ...]) -> Tensor:
    """Each user's [..., users, streams, streams] as one matrix [..., D, D]."""
    selector = stream_selector(streams, blocks)
    return (selector.mT @ blocks @ selector).sum(-3)


def by_user_columns(beams: Tensor, streams: tuple[int, ...]) -> Tensor:
    """[..., n, D] to [..., users, n, streams]."""
    return split_streams(beams.mT, streams).mT


def with_unit_gain(rows: Tensor, beams: Tensor) -> Tensor:
    """`beams` [..., n, D], each scaled so that its own row of `rows` [..., D, n] receives it with a gain of 1."""
    gains = (rows * beams.mT).real.sum(-1)
    return beams / gains.where(gains > TINY, 1)[..., None, :]
