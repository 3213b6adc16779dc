"""Whether a training step can run at its sizes, found out before the run begins."""

import torch
from torch import Tensor, nn

from thp_torch.learning.data import ChannelData
from thp_torch.link.pilots import Pilots
from thp_torch.link.receivers import Receivers
from thp_torch.solvers.custom import on_system
from thp_torch.support.memory import check_memory
from thp_torch.support.modules import evaluating

LESS_MEMORY = "Lower --batch-size (batch_size), or for wideband channels --subcarriers-per-step (subcarriers_per_step)."
SMALL_BATCH = 2**18  # channel entries; a step on fewer takes well under a gigabyte with the shipped networks
TRIAL_SAMPLES = 2
PEAK_OVER_KEPT = 1.5  # the backward pass and the allocator's gaps add to what autograd keeps


def check_pilots_suffice(network: nn.Module, data: ChannelData, receivers: Receivers) -> None:
    """Refuse too few pilots for any of the scenarios, which would otherwise show only when that one is drawn."""
    if isinstance(receivers, int):
        for scenario in data.scenarios:
            Pilots(scenario.system, receivers).sequence(modulo=getattr(network, "feedback", False) is not False)


def check_step_fits(network: nn.Module, data: ChannelData, device: torch.device) -> None:
    """Refuse a batch whose backward pass would need more memory than is left on `device`."""
    for scenario in data.scenarios:
        trial = data.trial_batch(scenario, TRIAL_SAMPLES)
        samples = data.samples_per_step(scenario)
        if trial.csi.channel[0].numel() * samples < SMALL_BATCH:
            continue
        kept: dict[int, int] = {}

        def count(tensor: Tensor, kept: dict[int, int] = kept) -> Tensor:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor.detach()

        watching = torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor)
        with evaluating(network), on_system(network, trial.system), torch.enable_grad(), watching:
            network(trial.csi)
        for weights in network.parameters():  # these do not grow with the batch
            kept.pop(weights.untyped_storage().data_ptr(), None)
        subcarriers = f" of {trial.csi.subcarriers} subcarriers" if trial.csi.wideband else ""
        needed = PEAK_OVER_KEPT * sum(kept.values()) * samples / TRIAL_SAMPLES
        left = None if device.type == "cpu" else _free_bytes(device)
        check_memory(f"A training step on {samples:,} samples{subcarriers}", needed, LESS_MEMORY, left)


def _free_bytes(device: torch.device) -> float:
    """Of an accelerator; infinite if it does not say."""
    ask = getattr(torch.get_device_module(device), "mem_get_info", None)
    return torch.inf if ask is None else ask(device)[0]
