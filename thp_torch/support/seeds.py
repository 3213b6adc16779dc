"""The global random generators: those of torch, NumPy, Python and, once it is imported, Sionna."""

import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

# A new seed replaces these attributes of Sionna's config, and leaves the old generators as they were.
SIONNA_STATE = ("_seed", "_py_rng", "_np_rng", "_torch_rngs")


def sionna_config() -> Any:
    """Sionna's global settings; None unless somebody has imported it."""
    return getattr(sys.modules.get("sionna.phy"), "config", None)


def seed_global_generators(seed: int) -> None:
    """All of them."""
    config = sionna_config()
    if config is not None:  # first, as it seeds torch too; and its draws must not repeat torch's
        config.seed = seed ^ 0x5EED
    if torch.accelerator.is_available():
        torch.manual_seed(seed)
    else:  # seeding every kind of device would cost a millisecond in each training step
        torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextmanager
def own_draws(seed: int | None = None) -> Iterator[None]:
    """Draw from this `seed`, or from the present state. Afterwards the caller's generators are as they were."""
    with ExitStack() as restoring:
        restoring.callback(np.random.set_state, np.random.get_state())
        restoring.callback(random.setstate, random.getstate())
        restoring.enter_context(_forked_torch())
        config = sionna_config()
        if config is not None:
            attributes = {name: vars(config).get(name) for name in SIONNA_STATE}
            restoring.callback(vars(config).update, attributes)
            if seed is None:
                _restore_sionna_states(attributes, restoring)
        if seed is not None:
            seed_global_generators(seed)
        yield


def _forked_torch() -> AbstractContextManager[None]:
    """Restores the generators of the CPU and of each accelerator. Before 2.13, torch takes every one for CUDA's."""
    accelerator = torch.accelerator.current_accelerator()
    device_type = "cpu" if accelerator is None else accelerator.type
    return torch.random.fork_rng(range(torch.accelerator.device_count()), device_type=device_type)


def _restore_sionna_states(attributes: Mapping[str, Any], restoring: ExitStack) -> None:
    """On leaving `restoring`, undo all draws from Sionna's generators. It makes two of them only on demand."""
    for generator in (attributes["_torch_rngs"] or {}).values():
        restoring.callback(generator.set_state, generator.get_state())
    python_generator = attributes["_py_rng"]
    if python_generator is not None:
        restoring.callback(python_generator.setstate, python_generator.getstate())
    numpy_generator = attributes["_np_rng"]
    if numpy_generator is not None:
        bits = numpy_generator.bit_generator
        restoring.callback(setattr, bits, "state", bits.state)
