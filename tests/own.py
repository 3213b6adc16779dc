"""Layers, precoders and losses as a user would write them, outside the package."""

import torch
from torch import nn

import thp_torch as thp
from thp_torch import blocks


class Frozen(thp.AcceleratedIteration):
    """A subclass whose result is plainly not the stock layer's."""

    def steps(self, problem, iterate):
        return blocks.Steps(step_p=0, step_f=0, step_t=0)


class Stateful(thp.Iteration):
    """Running statistics, dropout, a complex weight, and a weight that is never used."""

    def __init__(self):
        super().__init__()
        self.step = nn.Sequential(nn.BatchNorm1d(1), nn.Dropout(0.1), nn.Linear(1, 1))
        self.gain = nn.Parameter(torch.ones((), dtype=torch.complex128))
        self.unused = nn.Parameter(torch.zeros(3))

    def forward(self, problem, iterate):
        angle = blocks.tx_analog_direction(problem, iterate).value
        step = self.step(iterate.state.level.float()[:, None])[:, 0].exp() * self.gain.abs()
        turned = blocks.turn(iterate.state.tx_analog, blocks.per_sample(step, angle) * angle)
        return blocks.solve(problem, iterate.updated(tx_analog=turned))


class LoadedRZF(thp.Precoder):
    """Regularised zero-forcing to each user's first antennas, with a learned loading."""

    def __init__(self, system):
        super().__init__(system)
        self.log_loading = nn.Parameter(torch.tensor(4.0))

    def design(self, csi):
        h = csi.channel[..., : self.system.user_streams[0], :].flatten(-3, -2)
        loading = self.log_loading.exp() / csi.power[..., None, None] * torch.eye(h.shape[-2])
        return thp.Design.from_matrices(csi, h.mH @ torch.linalg.inv(h @ h.mH + loading))


def three_layers(system):
    return thp.Unfolded(system, [thp.BCDIteration(learnable=True), Stateful(), thp.AcceleratedIteration()])


def matched(csi):
    return csi.channel[..., 0, :].mH.numpy(force=True)


def worst_stream(design, csi):
    return thp.mse(design, csi).amax(-1).log()


class Gained(thp.Iteration):
    """A layer with an argument, which it keeps under another name."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.scale = gain
        self.log_step = nn.Parameter(torch.zeros(()))

    def forward(self, problem, iterate):
        angle = self.scale * self.log_step.exp() * blocks.tx_analog_direction(problem, iterate).value
        return blocks.solve(problem, iterate.updated(tx_analog=blocks.turn(iterate.state.tx_analog, angle)))


class Lazy(Stateful):
    def __init__(self):
        super().__init__()
        self.step = nn.Sequential(nn.LazyLinear(2), nn.Tanh(), nn.LazyLinear(1))
