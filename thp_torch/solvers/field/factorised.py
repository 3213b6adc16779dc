"""Hybrid designs that approximate a digital one."""

import torch
from torch import Tensor

from thp_torch.blocks.problem import Problem
from thp_torch.solvers.field.base import Baseline, unit_power
from thp_torch.solvers.field.wmmse import mmse_receivers, regularised_start, wmmse
from thp_torch.solvers.fixed_analog import whitener
from thp_torch.solvers.request import Weights, check_chains
from thp_torch.support.checks import check_count
from thp_torch.system import System


class Factorised(Baseline):
    """Run WMMSE, fit T to its beams and each F to its receiver, and run WMMSE again with them fixed.

    The second run removes the interference that the fit leaves, which a plain least-squares W would not.
    """

    call_options = ("weights",)

    def __init__(
        self, system: System, iterations: int = 100, *, robust: bool = True, weights: Weights | None = None
    ) -> None:
        super().__init__(system, robust=robust)
        check_chains(system)
        self._configure(weights=weights)
        self.iterations = check_count("iterations", iterations, least=0)

    def phases(self, target: Tensor, wiring: Tensor, transmit: bool) -> Tensor:
        """Phases [samples, 1, antennas, chains], zero outside `wiring`, that span about `target` [..., antennas, n]."""
        raise NotImplementedError

    def matrices(self, problem: Problem) -> tuple[Tensor, dict[str, Tensor]]:
        system = problem.system
        channel = problem.channel
        beams = wmmse(problem, channel, regularised_start(problem), self.iterations)
        combiners = mmse_receivers(channel, beams, system.user_streams)[0]
        tx_analog = self.phases(beams, torch.from_numpy(system.wiring).to(channel.device), transmit=True)
        padded = []
        for m, (antennas, chains, streams) in enumerate(
            zip(system.user_antennas, system.user_chains, system.user_streams, strict=True)
        ):
            own = self.phases(
                combiners[:, :, m, :streams, :antennas].mH,
                channel.new_ones(antennas, chains, dtype=torch.bool),
                transmit=False,
            ).mH
            padded.append(
                torch.nn.functional.pad(own, (0, channel.shape[-2] - antennas, 0, max(system.user_chains) - chains))
            )
        rx_analog = torch.stack(padded, 2)
        tx_whitener = whitener(tx_analog.mH, problem.ridge).mH
        rx_whitener = whitener(rx_analog, problem.ridge)
        basis = tx_analog @ tx_whitener
        effective = rx_whitener @ rx_analog @ channel @ basis[:, :, None]
        digital = wmmse(problem, effective, unit_power(basis.mH @ beams), self.iterations)
        return tx_whitener @ digital, {"tx_analog": tx_analog, "rx_analog": rx_analog}
