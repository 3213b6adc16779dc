"""Phase shifters of a few bits."""

import math

import torch
from torch import Tensor

from thp_torch.design import Design
from thp_torch.solvers.base import Precoder, delegate
from thp_torch.solvers.baselines import Digital
from thp_torch.solvers.fixed_analog import design_behind
from thp_torch.solvers.iterative import Accelerated
from thp_torch.solvers.request import Request
from thp_torch.solvers.warm import has_feasible_analog, no_worse_than_start
from thp_torch.support.checks import check_count

GRID_TOLERANCE = 0.01  # in steps of the grid


class QuantizedPhases(Precoder):
    """Round the T and F of `precoder` to 2^bits phases, and solve the digital parts again.

    The new digital parts take `iterations` accelerated iterations. Gradients pass straight through the
    rounding, so a network can be trained for its phase shifters.
    """

    call_options = ("order", "start", "weights")

    def __init__(self, precoder: Precoder, bits: int, iterations: int = 30) -> None:
        if isinstance(precoder, Digital):
            raise ValueError("A fully digital design has no phase shifters to quantise. Give a hybrid precoder.")
        super().__init__(precoder.system, order=precoder.order, robust=precoder.robust)
        self.has_wideband_form = precoder.has_wideband_form
        self.aim(precoder.objective, precoder.user_weights)
        self.precoder = precoder
        self.bits = check_count("bits", bits, most=16)
        self.iterations = check_count("iterations", iterations, least=0)

    def serve(self, request: Request) -> Design:
        start = request.start
        if start is not None and not (_on_grid(start.tx_analog, self.bits) and _on_grid(start.rx_analog, self.bits)):
            raise ValueError(
                f"The phases of start are not on the grid of {self.bits} bits. Start from a design that is."
            )
        if start is not None and "start" not in self.precoder.call_options:
            raise ValueError(f"{type(self.precoder).__name__} takes no start, and so neither do its quantised phases.")
        if request.goal.priorities is not None and "weights" not in self.precoder.call_options:
            raise ValueError(
                f"{type(self.precoder).__name__} takes no weights, and so neither do its quantised phases."
            )
        design = delegate(self.precoder, request)
        if not has_feasible_analog(design, request):
            raise ValueError(
                "This design has no phase shifters to quantise: its T or F is not of unit modulus where wired."
            )
        tx_analog = _rounded(design.tx_analog.mT, self.bits).mT
        rx_analog = _rounded(design.rx_analog, self.bits)
        solver = Accelerated(request.system, self.iterations, tolerance=0, feedback=design.modulo)
        design = design_behind(solver.serve, request, tx_analog, rx_analog)
        return design if start is None else no_worse_than_start(design, request)


def _on_grid(phases: Tensor, bits: int) -> bool:
    """Whether every phase is a whole number of steps."""
    steps = phases.angle() * (2**bits / (2 * math.pi))
    return bool(((steps - steps.round()).abs() < GRID_TOLERANCE).all())


def _rounded(chains: Tensor, bits: int) -> Tensor:
    """Round each row, after the common turn that brings it nearest the grid: the digital parts undo a turn."""
    levels = 2**bits
    angle, present = chains.detach().to(torch.complex128).angle(), chains.detach() != 0
    offset = (torch.exp(1j * levels * angle) * present).sum(-1, keepdim=True).angle() / levels
    index = ((angle - offset) * (levels / (2 * math.pi))).round()
    grid = (torch.exp(2j * math.pi / levels * index) * present).to(chains.dtype)
    return grid + (chains - chains.detach()) * torch.exp(-1j * offset).to(chains.dtype)
