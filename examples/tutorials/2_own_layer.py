"""
Train a layer of your own
=========================

Write a layer that remembers its last step and sets a step length for each user. Then train six of them.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import thp_torch as thp
from thp_torch import blocks

OUT = Path("results/tutorials")
OUT.mkdir(parents=True, exist_ok=True)
_ = torch.manual_seed(0)

# %%
# What a layer does
# -----------------
# A layer gets an *iterate*, which holds the matrices so far, and returns a better one. It moves three of them: the
# users' digital filters P, their analog combiners F, and the base station's analog precoder T. `thp.blocks.solve` then
# finds the best digital precoder and THP feedback for them, and their sum MSE, which is called J.
#
# The blocks give a *direction* for each of the three. It has a `value`, shaped like the matrix, and a `size` that
# says how large the value is for each user or RF chain. All tensors begin [samples, subcarriers].


class UserSteps(thp.Iteration):
    def __init__(self) -> None:
        super().__init__()
        self.user_steps = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2))
        self.log_step_t = nn.Parameter(torch.tensor(0.0))
        self.momentum = nn.Parameter(torch.tensor(0.3))

    def forward(self, problem: blocks.Problem, iterate: blocks.Iterate) -> blocks.Iterate:
        state = iterate.state
        p = blocks.rx_digital_direction(problem, iterate)  # size: [samples, 1, users, 1, 1]
        f = blocks.rx_analog_direction(problem, iterate)  # size: [samples, 1, users, rx_chains, 1]
        t = blocks.tx_analog_direction(problem, iterate)  # size: [samples, 1, 1, tx_chains]

        # The same small network sees each user's two sizes, and gives that user's two steps. The blocks work in
        # double precision, and the network in single.
        sizes = torch.stack([p.size, f.size.mean(-2, keepdim=True)], -1)
        step_p, step_f = self.user_steps((sizes.detach() + 1e-4).log().float() / 3).exp().unbind(-1)

        # `memory` is what the last layer left for this one: the phase rotation of T. Before the first layer it is None.
        rotation_t = self.log_step_t.exp() * t.value / (1 + t.size)
        if iterate.memory is not None:
            rotation_t = rotation_t + self.momentum * iterate.memory

        moved = iterate.updated(
            rx_digital=state.rx_digital + 0.1 * step_p * p.value / (1 + p.size),
            rx_analog=blocks.turn(state.rx_analog, 0.3 * step_f * f.value / (1 + f.size)),
            tx_analog=blocks.turn(state.tx_analog, rotation_t),
            memory=rotation_t,
        )
        return blocks.solve(problem, moved)


# %%
# Train it
# --------
# `thp.Unfolded` makes a network of any layers. `thp.train` draws channels of the paper's model, and returns the path
# of the weights that validated best. `restart=True` trains anew each time; without it a stopped run would resume.

system = thp.System()
untrained = thp.Unfolded(system, [UserSteps() for _ in range(6)])
config = {"steps": 200, "network": {"layers": 6}}
checkpoint = thp.train(config, OUT / "user-steps", network=UserSteps, restart=True)

# %%
# Load it, and follow J
# ---------------------
# A checkpoint holds no code, so give it your class. `trace` returns the design, and J after each layer.

trained = thp.precoder(checkpoint, system, network=UserSteps)
assert isinstance(trained, thp.Unfolded)
csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(256), snr_db=20, error_std=0.1)
with torch.no_grad():
    curves = {
        name: each.trace(csi)[1].objective.mean(0) for name, each in (("untrained", untrained), ("trained", trained))
    }
    best = thp.mse(thp.precoder("accelerated", system)(csi), csi).sum(-1).mean()

figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
for name, curve in curves.items():
    panel.plot(curve, "o-", label=name)
panel.axhline(float(best), color="gray", linestyle="--", label="accelerated, run until it converges")
panel.set(xlabel="Layer", ylabel="Sum MSE at 20 dB")
panel.legend()
figure.savefig(OUT / "own-layer.png")
plt.show()
