"""The small numbers that keep the solvers finite, for double and for single precision."""

from typing import NamedTuple

import torch
from torch import Tensor

PRECISIONS = {"double": torch.complex128, "single": torch.complex64}


class Tolerances(NamedTuple):
    """For one precision."""

    tiny: float  # stands in for zero in a denominator; its square exists too
    rounding: float  # a relative loading of the diagonal that outweighs the rounding errors of a Gram matrix
    no_phase: float  # |z|² up to which a number of order 1 has no phase to trust
    null_eigenvalue: float  # relative to the largest; below it a direction holds only rounding
    tie_break: float  # equal keys go by their index, whatever their rounding
    parallel: float  # the squared cosine above which two beams are the same
    silent: float  # ‖B‖² below which nobody can be reached
    most_delay: float  # the logarithm of the largest factor on a pivot of the greedy order
    least_ridge: float  # the least loading of TᴴT and FFᴴ, relative to their diagonal


DOUBLE = Tolerances(1e-60, 1e-14, 1e-14, 1e-10, 1e-9, 1 - 1e-10, 1e-50, 400.0, 0.0)
SINGLE = Tolerances(1e-18, 2e-7, 1e-10, 5e-7, 1e-6, 1 - 1e-5, 1e-16, 50.0, 2e-6)


def tolerances(like: Tensor) -> Tolerances:
    """Those for the precision of `like`."""
    return SINGLE if like.dtype in (torch.float32, torch.complex64) else DOUBLE


def tiny(like: Tensor) -> float:
    """What stands in for zero beside `like`."""
    return tolerances(like).tiny
