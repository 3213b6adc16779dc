"""Calling a user's forecaster, adapter or receiver, so that the call changes nothing else."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from torch import nn

from thp_torch.support.modules import unchanged
from thp_torch.support.seeds import own_draws


@contextmanager
def calling(part: object, seed: int) -> Iterator[None]:
    """The part is in eval mode and keeps its buffers, and its random numbers follow from the seed."""
    with ExitStack() as stack:
        stack.enter_context(own_draws(seed))
        for module in _modules_in(part):
            stack.enter_context(unchanged(module))
        yield


def _modules_in(part: object) -> list[nn.Module]:
    """The part itself if it is a module; else those that it is a method of, was given, or closes over."""
    if isinstance(part, nn.Module):
        return [part]
    if isinstance(part, partial):
        held = [*_modules_in(part.func), *part.args, *part.keywords.values()]
    else:
        cells = getattr(part, "__closure__", None) or ()
        held = [getattr(part, "__self__", None), *(cell.cell_contents for cell in cells)]
    return [each for each in held if isinstance(each, nn.Module)]
