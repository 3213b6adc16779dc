"""Hybrid designs that approximate a digital one."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from thp_torch.blocks.problem import Problem
from thp_torch.solvers.field.base import Baseline
from thp_torch.solvers.field.groups import spread, unit_power
from thp_torch.solvers.field.wmmse import initial_beams, mmse_receivers, wmmse
from thp_torch.solvers.fixed_analog import whitener
from thp_torch.solvers.method_table import RATE_OBJECTIVES
from thp_torch.solvers.request import Weights, check_chains
from thp_torch.support.checks import check_choice, check_count
from thp_torch.system import System


class Factorised(Baseline):
    """Run WMMSE, fit T to its beams and each F to its receiver, and run WMMSE again with them fixed.

    The second run removes the interference that the fit leaves, which a plain least-squares W would not. Both runs
    follow `objective`, `weights` and `rx_subband`, as `WMMSE` does.
    """

    call_options = ("weights",)

    def __init__(
        self,
        system: System,
        iterations: int = 100,
        *,
        robust: bool = True,
        weights: Weights | None = None,
        objective: str = "rate",
        rx_subband: int = 1,
        mcs_table: int = 2,
    ) -> None:
        super().__init__(system, robust=robust)
        check_chains(system)
        check_choice("objective", objective, RATE_OBJECTIVES)
        self._configure(objective=objective, weights=weights, rx_subband=rx_subband, mcs_table=mcs_table)
        self.iterations = check_count("iterations", iterations, least=0)

    def phases(self, target: Tensor, wiring: Tensor, transmit: bool) -> Tensor:
        """Phases [samples, 1, antennas, chains], zero outside `wiring`, that span about `target` [..., antennas, n]."""
        raise NotImplementedError

    def matrices(self, problem: Problem) -> tuple[Tensor, dict[str, Tensor]]:
        channel = problem.channel
        beams = wmmse(problem, channel, initial_beams(problem), self.iterations)
        combiners = spread(problem, mmse_receivers(problem, channel, beams).combiners)

        wiring = torch.from_numpy(problem.system.wiring).to(channel.device)
        tx_analog = self.phases(beams, wiring, transmit=True)
        rx_analog = self._rx_analog(problem.system, combiners)

        tx_whitener = whitener(tx_analog.mH, problem.ridge).mH
        rx_whitener = whitener(rx_analog, problem.ridge)
        basis = tx_analog @ tx_whitener
        effective = rx_whitener @ rx_analog @ channel @ basis[:, :, None]
        digital = wmmse(problem, effective, unit_power(problem, basis.mH @ beams), self.iterations)
        return tx_whitener @ digital, {"tx_analog": tx_analog, "rx_analog": rx_analog}

    def _rx_analog(self, system: System, combiners: Tensor) -> Tensor:
        """F [samples, 1, users, rx_chains, rx], fitted to `combiners` [samples, subcarriers, users, streams, rx]."""
        fitted = []
        for user in range(system.users):
            antennas = system.user_antennas[user]
            chains = system.user_chains[user]
            target = combiners[:, :, user, : system.user_streams[user], :antennas].mH
            wiring = combiners.new_ones(antennas, chains, dtype=torch.bool)
            own = self.phases(target, wiring, transmit=False).mH
            fitted.append(pad(own, (0, max(system.user_antennas) - antennas, 0, max(system.user_chains) - chains)))
        return torch.stack(fitted, 2)
