"""Block diagonalisation, a fully digital linear design with no interference between users.

From "Zero-Forcing Methods for Downlink Spatial Multiplexing in Multiuser MIMO Channels" by Spencer, Swindlehurst and
Haardt, in its coordinated form: only the directions along which a user listens are nulled.
"""

from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.solvers.baselines import unit_inverse
from thp_torch.solvers.field.base import Baseline, by_user_columns, digital_receivers, eigenmode_rows
from thp_torch.support.linalg import cholesky, invert_lower, leading_eigenvectors, root, water_fill
from thp_torch.support.tensors import abs2, stack_streams
from thp_torch.system import System

INDEPENDENT = 1e-12  # loading that keeps the basis of a blocked or rank-deficient user finite


class BlockDiagonal(Baseline):
    """Each user's beams lie in the null space of the others' channels, and there follow its singular vectors.

    The power is water-filled over all streams.
    """

    def __init__(self, system: System, *, robust: bool = True) -> None:
        super().__init__(system, robust=robust)
        if system.total_streams > system.tx_antennas:
            raise ValueError(
                f"bd cannot null {system.total_streams} streams with {system.tx_antennas} antennas. Use wmmse."
            )

    def matrices(self, problem: Problem) -> tuple[Tensor, dict[str, Tensor]]:
        streams = problem.system.user_streams
        # A user's columns of the pseudo-inverse span the part of the others' null space that reaches that user.
        spans = by_user_columns(unit_inverse(eigenmode_rows(problem)), streams)
        bases = spans @ invert_lower(cholesky(spans.mH @ spans, INDEPENDENT)).mH
        arriving = problem.channel @ bases
        modes = leading_eigenvectors(arriving.mH @ arriving, max(streams))
        gains = stack_streams(abs2(arriving @ modes).sum(-2)[..., None], streams)[..., 0]
        beams = stack_streams((bases @ modes).mT, streams).mT
        return beams * root(water_fill(gains))[..., None, :], digital_receivers(problem)
