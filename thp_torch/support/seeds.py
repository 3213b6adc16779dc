"""The global random generators: those of torch, NumPy, Python and, once it is imported, Sionna."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

SIONNA_STATE = (
    "_seed",
    "_py_rng",
    "_np_rng",
    "_torch_rngs",
)  # a new seed replaces these, and leaves the old ones whole


def sionna_config() -> Any:
    """Sionna's global settings; None unless somebody has imported it."""
    return getattr(sys.modules.get("sionna.phy"), "config", None)


def seed_global_generators(seed: int) -> None:
    """All of them."""
    if (config := sionna_config()) is not None:  # first, as it seeds torch too; and its draws must not repeat torch's
        config.seed = seed ^ 0x5EED
    # Without an accelerator, seeding every kind of device would only cost a millisecond in each training step.
    (torch if torch.accelerator.is_available() else torch.default_generator).manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextmanager
def own_draws(seed: int | None = None) -> Iterator[None]:
    """Draw from this `seed`, or go on from the present state. Afterwards the caller's generators are as they were."""
    config = sionna_config()
    numpy_state = np.random.get_state()
    python_state = random.getstate()
    sionna_state = {} if config is None else {name: vars(config).get(name) for name in SIONNA_STATE}
    try:
        with torch.random.fork_rng(range(torch.accelerator.device_count())):
            if seed is not None:
                seed_global_generators(seed)
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        if config is not None:
            vars(config).update(sionna_state)
