"""The beams that a link holds: T and F for the sum rate, from a few old sweeps of the whole channel."""

import torch
from torch import Tensor

from thp_torch.csi import CSI, check_fits
from thp_torch.design import Design
from thp_torch.solvers.accelerated import Accelerated
from thp_torch.solvers.constrained.constraints import with_total_limit
from thp_torch.solvers.request import Weights
from thp_torch.support.checks import check_count
from thp_torch.system import System
from thp_torch.timescale.sweeps import SamplePool, denoised_sweeps
from thp_torch.timescale.two_timescale import TwoTimescale

INITIAL_SAMPLES = 128
INITIAL_ITERATIONS = 24
LINEAR_ITERATIONS = 16
STEPS = 16
SAMPLES_IN_STEP = 16
SLOT_ITERATIONS = 8  # with fewer, a linear design is too far from its optimum for its gradient to help
GAMMA_DELAY = 4  # the initialisation is near an optimum, so TOSCA's steps shrink early
VALIDATION_SAMPLES = 96
CHECK_EVERY = 8
# The beams are fitted for an SNR this far below the link's. That allows for the CSI error of a slot, and keeps them
# from relying on nulls that only the sweeps had. Chosen on UMi, where the rate hardly changes from 6 to 12 dB.
BACKOFF_DB = 9.0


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
    first = pool.draw(INITIAL_SAMPLES, BACKOFF_DB)
    scheme = TwoTimescale(
        system,
        first,
        _for_sum_rate(system, SLOT_ITERATIONS, feedback, weights),
        analog=_initial_beams(with_total_limit(system), first, feedback, weights),
        phase_bits=phase_bits,
        gamma_delay=GAMMA_DELAY,
    )
    validation = pool.draw(VALIDATION_SAMPLES, BACKOFF_DB)
    frames = (pool.draw(SAMPLES_IN_STEP, BACKOFF_DB) for _ in range(steps))
    scheme.fit(frames, validation, check_every=CHECK_EVERY)
    return scheme.analog()


def _initial_beams(system: System, samples: CSI, feedback: bool, weights: Weights | None) -> tuple[Tensor, Tensor]:
    """T and F of one joint design for all `samples`."""
    thp_design = _for_sum_rate(system, INITIAL_ITERATIONS, True, weights)(samples)
    if feedback:
        return _beams_of(thp_design)
    # On the coded link, a linear design that continues from THP's beams does a little better than one that does not.
    linear = _for_sum_rate(system, LINEAR_ITERATIONS, False, weights)
    behind_thps_beams = TwoTimescale(system, samples, linear, analog=_beams_of(thp_design))(samples)
    return _beams_of(linear(samples, start=behind_thps_beams))


def _for_sum_rate(system: System, iterations: int, feedback: bool, weights: Weights | None) -> Accelerated:
    return Accelerated(system, iterations, tolerance=0, objective="rate", feedback=bool(feedback), weights=weights)


def _beams_of(design: Design) -> tuple[Tensor, Tensor]:
    return design.tx_analog[:, 0], design.rx_analog[:, 0]


def _check_sweeps(system: System, sweeps: CSI) -> None:
    check_fits(system, sweeps)
    if not sweeps.wideband or len(sweeps.batch_shape) != 3:
        raise ValueError(
            f"sweeps must be a wideband CSI of batch [drops, sweeps, subcarriers], but is {sweeps}. One sweep still "
            "needs its axis."
        )
