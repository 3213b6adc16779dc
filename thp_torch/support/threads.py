"""How many threads torch should use for a batch of small matrices."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

ENTRIES_PER_THREAD = 2**18  # of the batch's channels; below this a second thread only waits for the first


@contextmanager
def threads_for(entries: int) -> Iterator[None]:
    """No more threads than a batch of this many channel entries can use. The user's setting comes back afterwards."""
    setting = torch.get_num_threads()
    torch.set_num_threads(max(1, min(setting, entries // ENTRIES_PER_THREAD)))
    try:
        yield
    finally:
        torch.set_num_threads(setting)
