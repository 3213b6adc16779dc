"""The beams that a link holds: T and F for the sum rate, from a few old sweeps of the whole channel."""

from functools import partial

import torch
from torch import Tensor

from thp_torch.csi import CSI, check_fits
from thp_torch.solvers.accelerated import Accelerated
from thp_torch.solvers.constrained.constraints import with_total_limit
from thp_torch.solvers.request import Weights
from thp_torch.support.checks import check_count
from thp_torch.system import System
from thp_torch.timescale.sweeps import SamplePool, denoised_sweeps
from thp_torch.timescale.two_timescale import TwoTimescale

INITIAL_SAMPLES = 128
INITIAL_ITERATIONS = 24
STEPS = 16
SAMPLES_IN_STEP = 16
SLOT_ITERATIONS = 8  # with fewer, a linear design is too far from its optimum for its gradient to help
GAMMA_DELAY = 4  # the initialisation is near an optimum, so TOSCA's steps shrink early
VALIDATION_SAMPLES = 96
CHECK_EVERY = 8
# The beams are fitted for an SNR this far below the link's. That allows for the CSI error of a slot, and keeps them
# from relying on nulls that only the sweeps had. A linear design relies on those more. Chosen on UMi.
THP_BACKOFF_DB = 9.0
LINEAR_BACKOFF_DB = 15.0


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

    The sweeps are denoised, and channels like them are drawn. One joint design for many of those initialises the beams.
    TOSCA then steps on new draws, and each drop keeps the beams that do best on further ones.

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
    backoff_db = THP_BACKOFF_DB if feedback else LINEAR_BACKOFF_DB
    draw = partial(pool.draw, backoff_db=backoff_db)
    for_sum_rate = partial(Accelerated, tolerance=0, objective="rate", feedback=bool(feedback), weights=weights)

    first = draw(INITIAL_SAMPLES)
    joint = for_sum_rate(with_total_limit(system), INITIAL_ITERATIONS)(first)
    scheme = TwoTimescale(
        system,
        first,
        for_sum_rate(system, SLOT_ITERATIONS),
        analog=(joint.tx_analog[:, 0], joint.rx_analog[:, 0]),
        phase_bits=phase_bits,
        gamma_delay=GAMMA_DELAY,
    )
    validation = draw(VALIDATION_SAMPLES)
    frames = (draw(SAMPLES_IN_STEP) for _ in range(steps))
    scheme.fit(frames, validation, check_every=CHECK_EVERY)
    return scheme.analog()


def _check_sweeps(system: System, sweeps: CSI) -> None:
    check_fits(system, sweeps)
    if not sweeps.wideband or len(sweeps.batch_shape) != 3:
        raise ValueError(
            f"sweeps must be a wideband CSI of batch [drops, sweeps, subcarriers], but is {sweeps}. One sweep still "
            "needs its axis."
        )
