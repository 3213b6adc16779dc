"""What the field's baselines share. They work on the normalised channel, where noise and power are 1."""

from dataclasses import replace

import torch
from torch import Tensor

from thp_torch.blocks.initial_combiners import strongest_rows
from thp_torch.blocks.problem import Problem
from thp_torch.design import Design
from thp_torch.matrices import complete
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.request import Request
from thp_torch.structure.streams import split_streams
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2, energy, identity_like

SILENT_STREAM = 1e-9  # share of the power below which a stream is off


class Baseline(Precoder):
    """A linear design with MMSE receivers."""

    objective = "rate"

    def solve_request(self, request: Request) -> Design:
        system = request.system
        csi = request.csi
        beams, analog = self.matrices(request.problem(feedback=False))
        power = abs2(beams).sum(-2, keepdim=True)
        beams = beams * (power > SILENT_STREAM * power.sum(-1, keepdim=True))

        def shaped(matrix: Tensor) -> Tensor:
            return matrix.expand(-1, csi.subcarriers, *matrix.shape[2:]).reshape(*csi.batch_shape, *matrix.shape[2:])

        parts = {name: shaped(matrix) for name, matrix in analog.items()}
        fields = complete(csi, shaped(beams), parts, system.user_streams, beams_are_digital=True)
        return Design.unchecked(**fields, qam=system.qam)

    def matrices(self, problem: Problem) -> tuple[Tensor, dict[str, Tensor]]:
        """W [samples, subcarriers, chains, D], and the analog parts by name; a digital design has only F = I."""
        raise NotImplementedError


def digital_receivers(problem: Problem) -> dict[str, Tensor]:
    """F = I, less the padding."""
    present = problem.mask(problem.system.user_antennas, problem.system.user_antennas).to(problem.channel)
    return {"rx_analog": (present * identity_like(present)).expand(len(problem.channel), 1, -1, -1, -1)}


def eigenmode_rows(problem: Problem) -> Tensor:
    """[..., D, tx]: each user's strongest singular directions, as its streams' channels."""
    return strongest_rows(replace(problem, hybrid=False))


def unit_power(beams: Tensor) -> Tensor:
    return beams * (energy(beams) + TINY).rsqrt()[..., None, None]


def own_columns(matrix: Tensor, streams: tuple[int, ...]) -> Tensor:
    """[..., users, n, D] to each user's own streams, [..., users, n, streams]."""
    selector = split_streams(torch.eye(sum(streams)).to(matrix), streams)
    return matrix @ selector.mT


def by_user_columns(beams: Tensor, streams: tuple[int, ...]) -> Tensor:
    """[..., n, D] to [..., users, n, streams]."""
    return split_streams(beams.mT, streams).mT
