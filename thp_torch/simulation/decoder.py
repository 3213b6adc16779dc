r"""Belief propagation for a code of Sionna's `LDPC5GEncoder`.

It takes the steps of Sionna's `LDPC5GDecoder`, which a test holds. That one pads every node to the largest degree, and
so takes several times as long. On the edge between a variable v and a check c, the two messages are

.. math::

    m_{v \to c} = L_v + \sum_{c' \ne c} m_{c' \to v}, \qquad
    m_{c \to v} = \prod_{v' \ne v} \operatorname{sign} m_{v' \to c} \cdot
    \phi\Big(\sum_{v' \ne v} \phi(|m_{v' \to c}|)\Big), \qquad
    \phi(x) = \log \frac{e^x + 1}{e^x - 1} .

Inside this file an LLR is log(P(0) / P(1)), as in those equations.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

MOST_LLR = 20.0
PHI_RANGE = (8.5e-8, 16.635532)  # in which single precision resolves φ
PUNCTURED_COLUMNS = 2  # of the base graph: the first data bits are never sent
CORE_ROWS = 4  # of the base graph. Each later check has a parity bit of its own, and is of no use if that is not sent


class Beliefs(NamedTuple):
    """The decoder's state for some blocks."""

    channel: Tensor  # [blocks, variables]: the LLRs that were received
    total: Tensor  # [blocks, variables]: with all messages from the checks added
    from_checks: Tensor  # [blocks, edges]

    def of_blocks(self, chosen: Tensor) -> "Beliefs":
        return Beliefs(self.channel[chosen], self.total[chosen], self.from_checks[chosen])


class Decoder:
    """Flooding belief propagation, which can be resumed for some of its blocks."""

    def __init__(self, encoder: Any) -> None:
        self._data_bits = encoder.k
        self._fillers = slice(encoder.k, encoder.k_ldpc)  # known zeros, which are not sent
        sendable = torch.arange(PUNCTURED_COLUMNS * encoder.z, encoder.n_ldpc)
        sendable = sendable[(sendable < encoder.k) | (sendable >= encoder.k_ldpc)]
        self._sent = sendable[encoder.out_int.long()]  # the variable of each received bit
        checks = max(CORE_ROWS * encoder.z, int(self._sent.max()) + 1 - encoder.k_ldpc)
        self._variables = encoder.k_ldpc + checks

        # The edges lie in groups of checks of one degree, each as [degree, checks].
        matrix = encoder.pcm[:checks]
        degrees = np.diff(matrix.indptr)
        first_edges = matrix.indptr[:-1]
        groups = [first_edges[degrees == degree] + np.arange(degree)[:, None] for degree in np.unique(degrees)]
        self._group_shapes = [group.shape for group in groups]
        edges = np.concatenate([group.flatten() for group in groups])
        self._variable_of_edge = torch.from_numpy(matrix.indices[edges]).long()

    @torch.no_grad()
    def start(self, llrs: Tensor) -> Beliefs:
        """From Sionna's LLRs, log(P(1) / P(0)), of the encoder's output [blocks, n]."""
        channel = llrs.new_zeros(len(llrs), self._variables)
        channel[:, self._sent] = -llrs.clamp(-MOST_LLR, MOST_LLR)
        channel[:, self._fillers] = MOST_LLR
        return Beliefs(channel, channel, llrs.new_zeros(len(llrs), len(self._variable_of_edge)))

    def iterate(self, beliefs: Beliefs, iterations: int) -> Beliefs:
        channel, total, from_checks = beliefs
        variable_of_edge = self._variable_of_edge.expand(len(channel), -1)
        for _ in range(iterations):
            to_checks = total.gather(1, variable_of_edge).sub_(from_checks)
            from_checks = self._from_checks(to_checks)
            total = channel.scatter_add(1, variable_of_edge, from_checks)
        return Beliefs(channel, total, from_checks)

    def data(self, beliefs: Beliefs) -> Tensor:
        """[blocks, k]: the likelier value of each data bit."""
        return (beliefs.total[:, : self._data_bits] <= 0).float()

    def _from_checks(self, to_checks: Tensor) -> Tensor:
        signs = to_checks.new_ones(()).copysign(to_checks)
        doubts = _phi(to_checks.abs())
        for own_signs, own_doubts in zip(self._by_group(signs), self._by_group(doubts), strict=True):
            own_signs *= own_signs.prod(1, keepdim=True)
            torch.sub(own_doubts.sum(1, keepdim=True), own_doubts, out=own_doubts)
        return _phi(doubts).mul_(signs)

    def _by_group(self, on_edges: Tensor) -> list[Tensor]:
        """Views [blocks, degree, checks]."""
        parts = on_edges.split([degree * checks for degree, checks in self._group_shapes], 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, self._group_shapes, strict=True)]


def _phi(values: Tensor) -> Tensor:
    """φ, rounded as in Sionna. It overwrites `values`."""
    exponentials = values.clamp_(*PHI_RANGE).exp_()
    return (exponentials + 1).log_().sub_(exponentials.sub_(1).log_())
