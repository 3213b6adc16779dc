"""A check that a loaded network designs as the saved one did.

A checkpoint cannot hold a user's code. It holds what the network made of three fixed channels, so that an edited
`forward`, a lost argument or a missing hook shows when the file is loaded.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from thp_torch.csi import CSI
from thp_torch.files.configs import as_mapping, build
from thp_torch.link.response import unchecked_mse
from thp_torch.solvers.accelerated import Accelerated
from thp_torch.solvers.base import has_plain_call, options_of
from thp_torch.solvers.custom import as_precoder, on_system
from thp_torch.solvers.engines.compiled.capabilities import changed_layer
from thp_torch.solvers.engines.compiled.switch import use_fused
from thp_torch.solvers.iterative import Unfolded
from thp_torch.solvers.own_analog import OwnAnalog
from thp_torch.support.modules import evaluating
from thp_torch.support.seeds import own_draws
from thp_torch.system import System

SNRS_DB = (0.0, 10.0, 25.0)
ERROR_STD = 0.1
TOLERANCE = 1e-4  # relative: above what another machine's rounding changes


def runs_own_code(network: nn.Module) -> bool:
    """Whether anything but the library's own layers takes part in a design."""
    if type(network) is not Unfolded or not has_plain_call(network):
        return True
    return any(changed_layer([layer]) for layer in network.plan().layers)


def probe_of(network: nn.Module, system: System | None) -> dict[str, Any]:
    """What to keep in the file. A network that cannot design for these channels is still saved, with the reason."""
    if system is None:
        return {"failed": "it has no `system` to draw channels for"}
    try:
        return {"system": as_mapping(system), "mse": _errors(network, system)}
    except Exception as error:  # the user's code may raise anything
        return {"failed": f"it raised {error!r:.120}"}


def check_probe(probe: dict[str, Any], network_for: Callable[[System], nn.Module], source: str) -> None:
    """Warn unless the loaded network, for the system of the `probe`, gives the results that it holds."""
    if "failed" not in probe:
        system = build(System, probe["system"], f"{source}: probe")
        found = probe_of(network_for(system), system)
        if "failed" not in found:
            now = np.array(found["mse"])
            then = np.array(probe["mse"])
            if now.shape != then.shape or not np.allclose(now, then, rtol=TOLERANCE, atol=0):
                warnings.warn(
                    f"{source} does not design as it did when it was saved: on its test channels the mean MSE is "
                    f"{now.mean():.5g}, and was {then.mean():.5g}. The code, an argument or a hook has changed. Give "
                    "as `network` a function of `system` that makes the network as it was.",
                    stacklevel=2,
                )
            return
        probe = found
    warnings.warn(f"Cannot check that {source} designs as it did when it was saved: {probe['failed']}.", stacklevel=2)


def _errors(network: nn.Module, system: System) -> list[float]:
    """Each stream's MSE on each test channel; for a network of layers, also the objective after each layer."""
    # NumPy promises that RandomState gives these numbers in every release.
    parts = np.random.RandomState(0).normal(scale=0.5**0.5, size=(len(SNRS_DB), *system.channel_shape, 2))
    weights = next(iter(network.state_dict().values()))
    is_double = weights.dtype in (torch.float64, torch.complex128)
    csi = CSI.from_snr(parts @ [1, 1j], SNRS_DB, ERROR_STD)
    csi = csi.to(weights.device, torch.complex128 if is_double else torch.complex64)
    if isinstance(network, OwnAnalog):
        # The user's code gives only T and F. One solve shows them, and rounds alike on every machine.
        csi = _on_subcarriers(csi, options_of(network).group)
        network = OwnAnalog(Accelerated(system, iterations=0), network.analog)
    # Three channels are not worth compiling for.
    with torch.no_grad(), use_fused(False), evaluating(network), on_system(network, system), own_draws():
        torch.default_generator.manual_seed(0)
        results = unchecked_mse(as_precoder(network, system)(csi), csi).flatten().tolist()
        if isinstance(network, Unfolded):  # a layer whose iterate is not the best leaves no trace in the design
            results += network.trace(csi)[1].objective.flatten().tolist()
    return results


def _on_subcarriers(csi: CSI, count: int) -> CSI:
    """The test channels, flat over `count` subcarriers if that is more than one."""
    if count == 1:
        return csi
    channel = csi.channel[:, None].expand(-1, count, -1, -1, -1)
    return CSI(channel, csi.power[:, None], csi.noise_std[:, None], csi.error_std[:, None], wideband=True)
