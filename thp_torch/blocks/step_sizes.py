"""The numbers of an accelerated iteration."""

from typing import NamedTuple

from torch import Tensor

TRUST_LOST = 0.85
TRUST_REGAINED = 1.05
# iterations
EASING_FROM = 15
EASING_OVER = 45


class Steps(NamedTuple):
    r"""The 13 numbers of an accelerated step, at their untrained values. Each is a number, or a tensor [S].

    A name's last letter says whether it is for P, F or T. Each of those has a direction d, and moves by its velocity

    .. math::

        v \leftarrow \text{momentum} \cdot v + \frac{\text{step}}{1 + \text{damping} \cdot \text{size}} \, d .

    Attributes:
        step_p, step_f, step_t: the length of the step.
        momentum_p, momentum_f, momentum_t: the share of the last velocity that is kept.
        damping_p, damping_f, damping_t: shortens the step of a user or an RF chain whose direction has a large size.
        loading_f, loading_t: the diagonal loading ε in the direction, relative to the mean of that diagonal. More of it
            brings the direction nearer to the gradient itself.
        rotation: stretches P's direction along the rotations among a user's streams, where J is nearly flat.
        in_span: stretches T's direction along the moves within the span of T, where J is nearly flat too.

    >>> import thp_torch as thp
    >>> thp.blocks.Steps(step_t=2.0).momentum_t
    0.65
    """

    # Checkpoints hold factors on these values, so a change here needs a new checkpoint version.
    step_p: Tensor | float = 0.18
    step_f: Tensor | float = 0.6
    step_t: Tensor | float = 4.5
    momentum_p: Tensor | float = 0.6
    momentum_f: Tensor | float = 0.7
    momentum_t: Tensor | float = 0.65
    damping_p: Tensor | float = 1.2
    damping_f: Tensor | float = 1.2
    damping_t: Tensor | float = 1.0
    loading_f: Tensor | float = 0.35
    loading_t: Tensor | float = 2.0
    rotation: Tensor | float = 2.5
    in_span: Tensor | float = 3.0


DIRECTION_STEPS = Steps._fields[-4:]  # those that shape the directions

# Long steps under a heavy loading end in better local minima than short, well-conditioned ones.
# With less loading, F also stops further from a true minimum.
RELEASED_STEPS = Steps(step_f=1.0, step_t=8.0, momentum_p=0.8, momentum_f=0.9, momentum_t=0.9, in_span=4.0)
CONVERGING_STEPS = RELEASED_STEPS._replace(step_f=5.0, loading_f=5.0)  # the others serve pickles of release 0.1


def easing(count: int) -> float:
    """The blend from the untrained steps (0) to the converging ones (1), which would overshoot at the start."""
    return min(max((count - EASING_FROM) / EASING_OVER, 0.0), 1.0)


class StartSettings(NamedTuple):
    """The numbers of the accelerated start, at their untrained values. Each is a number, or a tensor [samples]."""

    beam_loading: Tensor | float = 0.5  # how far the beams stay from zero-forcing; 0 would be all the way
    knee: Tensor | float = 1.0  # a factor on the gain below which a direction loses its power
    sharpness: Tensor | float = 1.0  # an exponent on that loss
    tilt: Tensor | float = 1.0  # a factor on the exponent by which weak users get more
    evening: Tensor | float = 0.25  # the exponent of the mix among a user's streams
    refined: bool = True  # whether the users take their directions in turn, and F and T are fitted to whole spans


# the first five are learned, as factors exp(scale · (offset + slope · SNR))
LEARNED_SETTINGS = 5
START_SCALE = 0.5
RELEASED_START = StartSettings(
    refined=False
)  # the start of learnable layers without a controller; their saved weights rely on it
