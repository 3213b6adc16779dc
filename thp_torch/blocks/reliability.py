"""Which samples single precision can hold."""

from typing import Any

from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.blocks.state import State
from thp_torch.support.tensors import energy

MOST_SPREAD = 125.0  # well-separated users of equal gain have about 8
LEAST_SNR = 1e-3
MOST_SNR = 1e9
# their squares and products stay far inside the range of float32
LEAST_LEVEL = 1e-14
MOST_LEVEL = 1e14


def holds_user(snr: Any, error_share: Any, noise: Any, noise_scale: Any, power: Any) -> Any:
    """1 where single precision is enough for a user, and else 0. The kernels compile this same function.

    Rounding perturbs a channel in proportion to its gain, and the weakest streams feel that first. So the measure is
    the user's `snr`, ‖H‖² / ν, times `error_share`, the streams' mean MSE over their number. That product is large for
    nearly equal users, and for users whose gains are far apart.
    """
    levels = (noise > LEAST_LEVEL) * (noise_scale < MOST_LEVEL) * (power > LEAST_LEVEL) * (power < MOST_LEVEL)
    return (snr * error_share < MOST_SPREAD) * (snr > LEAST_SNR) * (snr < MOST_SNR) * levels


def is_reliable(problem: Problem, state: State) -> Tensor:
    """[samples]: whether single precision was enough for all users, on all subcarriers."""
    error_share = state.score.detach()[:, None, None] / problem.system.total_streams**2
    snr = energy(problem.channel.detach())
    return holds_user(snr, error_share, problem.noise, problem.noise_scale, problem.power[..., None]).all((1, 2))
