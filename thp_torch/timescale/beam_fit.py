"""The beams that a link holds: T and F for the sum rate, from a few old sweeps of the whole channel."""

import torch
from torch import Tensor

from thp_torch.csi import CSI, check_fits
from thp_torch.solvers.accelerated import Accelerated
from thp_torch.solvers.constrained.design import with_total_limit
from thp_torch.solvers.request import Weights
from thp_torch.support.checks import check_count
from thp_torch.system import System
from thp_torch.timescale.sweeps import SamplePool, denoised_sweeps
from thp_torch.timescale.two_timescale import TwoTimescale

INITIAL_SAMPLES = 96
INITIAL_ITERATIONS = 24
STEPS = 24
SAMPLES_IN_STEP = 16
SLOT_ITERATIONS = 4
VALIDATION_SAMPLES = 96
CHECK_EVERY = 12


@torch.no_grad()
def fit_beams(
    system: System,
    sweeps: CSI,
    *,
    feedback: bool,
    weights: Weights | None = None,
    phase_bits: int | None = None,
    steps: int = STEPS,
) -> tuple[Tensor, Tensor]:
    """T [drops, tx_antennas, tx_chains] and F [drops, users, rx_chains, rx_antennas].

    Args:
        sweeps: a wideband CSI [drops, sweeps, subcarriers] at the link's power and noise. Its `error_std` is the noise
            of the sounding.
        feedback: True fits the beams for THP, and False for a linear design.
        weights: the users' priorities in the sum rate.
        phase_bits: the resolution of the phase shifters.
        steps: of TOSCA; 0 gives the initialisation.
    """
    _check_sweeps(system, sweeps)
    check_count("steps", steps, least=0)
    pool = SamplePool(denoised_sweeps(sweeps.detach()))
    options = {"tolerance": 0, "objective": "rate", "feedback": bool(feedback), "weights": weights}
    first = pool.draw(INITIAL_SAMPLES)
    joint = Accelerated(with_total_limit(system), INITIAL_ITERATIONS, **options)(first)
    analog = (joint.tx_analog[:, 0], joint.rx_analog[:, 0])
    solver = Accelerated(system, SLOT_ITERATIONS, **options)
    scheme = TwoTimescale(system, first, solver, analog=analog, phase_bits=phase_bits)
    validation = pool.draw(VALIDATION_SAMPLES)
    scheme.fit((pool.draw(SAMPLES_IN_STEP) for _ in range(steps)), validation, check_every=CHECK_EVERY)
    return scheme.analog()


def _check_sweeps(system: System, sweeps: CSI) -> None:
    check_fits(system, sweeps)
    if not sweeps.wideband or len(sweeps.batch_shape) != 3:
        raise ValueError(
            f"sweeps must be a wideband CSI of batch [drops, sweeps, subcarriers], but is {sweeps}. One sweep still "
            "needs its axis."
        )
