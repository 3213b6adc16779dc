"""
Train a part of the link
========================

Replace the users' demapper by a small network, train it on the bits' cross-entropy, and count what it delivers beside
the built-in one. It needs the extra `sionna`.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import thp_torch as thp

OUT = Path("results/tutorials")
OUT.mkdir(parents=True, exist_ok=True)
_ = torch.manual_seed(0)

# %%
# A fault that the built-in receiver does not know
# ------------------------------------------------
# A receiver of your own gets the received grid, what is signalled, and the built-in receiver. On the link as it is, a
# network has little to add. So we give the users a real mmWave fault: their oscillator's phase takes a random step
# from one OFDM symbol to the next.

SUBCARRIERS = 24
PHASE_STEP = 0.05  # in radians


def with_phase_noise(receiver: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def receive(y: Tensor, control: Any, built_in: thp.SionnaReceiver) -> Tensor:
        drops, users, _, symbols, _ = y.shape
        phase = (PHASE_STEP * torch.randn(drops, users, 1, symbols, 1)).cumsum(-2)
        return receiver(y * torch.exp(1j * phase), control, built_in)

    return receive


def as_built_in(y: Tensor, control: Any, built_in: thp.SionnaReceiver) -> Tensor:
    return built_in(y, control)


# %%
# The network
# -----------
# It stands between the two halves of the built-in receiver. It looks at how far the estimates of each OFDM symbol lie
# from the constellation, and corrects their phase, their gain and their variance.


class NeuralDemapper(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(6, 16), nn.SiLU(), nn.Linear(16, 3))
        nn.init.zeros_(self.network[-1].weight)  # type: ignore[arg-type]
        nn.init.zeros_(self.network[-1].bias)  # type: ignore[arg-type]

    def forward(self, y: Tensor, control: Any, built_in: thp.SionnaReceiver) -> Tensor:
        found = built_in.equalize(y, control)  # its tensors are [drop, stream, data symbol]
        side = found.qam[..., None].sqrt()
        spacing = (6 / (side.square() - 1)).sqrt()[..., None]
        places = torch.view_as_real(found.symbols.contiguous()) / spacing + 0.5
        nearest = torch.view_as_complex((places.round() - 0.5) * spacing)
        miss = found.symbols - nearest
        features = [
            in_each_symbol(miss.abs().square()) / spacing[..., 0].square() * 6,
            in_each_symbol((miss * nearest.conj()).imag) / spacing[..., 0] * 10,
            in_each_symbol((miss * nearest.conj()).real) / spacing[..., 0] * 10,
            found.variance.clamp(1e-4, 10).log10() + 1,
            side.log2().expand_as(miss.real) - 2.5,
            torch.linspace(-1, 1, miss.shape[-1]).abs().expand_as(miss.real),
        ]
        widening, turn, stretch = self.network(torch.stack(features, -1)).unbind(-1)
        symbols = found.symbols * torch.exp(0.1 * torch.complex(stretch, turn))
        return built_in.demap(found._replace(symbols=symbols, variance=found.variance * widening.exp()))


def in_each_symbol(values: Tensor) -> Tensor:
    """The mean over each OFDM symbol. The pilots fill one of those, so all others are whole."""
    return values.unflatten(-1, (-1, SUBCARRIERS)).mean(-1).repeat_interleave(SUBCARRIERS, -1)


# %%
# Training
# --------
# A `thp.Slot` is the link of `thp.simulate` from bits to LLRs, as one differentiable module. Here only the receiver
# learns, so the designs are made once.

system = thp.System(users=2, tx_antennas=16, tx_chains=4, rx_antennas=4)
channels = thp.Scenario(system, model="ray")
link = thp.Link(subcarriers=SUBCARRIERS, subband=SUBCARRIERS)
precoder = thp.precoder("unfolded-link", system, rx_subband=SUBCARRIERS).requires_grad_(False)
demapper = NeuralDemapper()
slot = thp.Slot(precoder, link, pilots=SUBCARRIERS, receiver=with_phase_noise(demapper))

soundings, channel = link.draw(channels, 48, seed=1)
later = thp.forecast(soundings)
known = thp.CSI.from_snr(later.channel, 20, later.error_std, wideband=True)
design = precoder(known).with_qam(64)

optimizer = torch.optim.Adam(demapper.parameters(), 0.03)
losses = []
for _step in range(80):
    some = torch.randperm(48)[:6]
    bits = torch.randint(2, (6, 1, system.total_streams, 6 * slot.num_data_symbols)).float()
    llrs = slot.send(design[some], channel[some], bits, known.noise_std[some])
    loss = nn.functional.binary_cross_entropy_with_logits(llrs, bits)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

# %%
# What it delivers
# ----------------
# Both receivers meet the same new drops, and each gets its own best margin for the MCS.

fixed = {"streams": 2, "pilots": SUBCARRIERS, "degree": 0}
simulate = partial(thp.simulate, {"ours": precoder}, channels, snr_db=20, drops=16, link=link, settings=fixed)
delivered = {}
for name, receiver in (("built-in", as_built_in), ("neural", demapper)):
    results = simulate(receiver=with_phase_noise(receiver), verbose=False)
    delivered[name] = results["ours"][20].delivered.value
    print(f"The {name} demapper delivers {delivered[name]:.1f} bit/s/Hz.")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
left.plot(losses)
left.set(xlabel="Step", ylabel="Cross-entropy of a bit (nats)", title="Training")
right.bar_label(right.bar(list(delivered), list(delivered.values()), color=["#0072b2", "#d55e00"]), fmt="%.1f")
right.set(xlabel="Demapper", ylabel="Delivered bit/s/Hz", title="On 16 new drops, at 20 dB")
figure.savefig(OUT / "demapper.png")
plt.show()
