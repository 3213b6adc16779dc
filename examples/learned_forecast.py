"""Train a small channel forecaster through the whole link, and compare it with `thp.forecast`.

The loss is the sum rate after the precoder has designed on the forecast and the users have adapted their receivers to
the true channel. So the forecaster learns what matters to the link, which is not quite the channel's squared error.

python examples/learned_forecast.py
"""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor, nn
from tqdm import trange

import thp_torch as thp

SYSTEM = thp.System()
SCENARIO = thp.Scenario(SYSTEM, "ray", sector_deg=60)
AGEING = thp.Ageing(age_ms=2, forecast=True, soundings=8)
SNR_DB, SOUNDING_NOISE, TAPS = 20.0, 0.1, 4


class Forecaster(nn.Module):
    """A filter over the last soundings, for each pair of a receive and a transmit beam, with taps that a network sets.

    A beam holds few paths, so its signal mostly turns at one Doppler frequency. The network sees how the beam
    correlates with its own past once that turn is taken out, and how far it stands above the noise.
    """

    def __init__(self) -> None:
        super().__init__()
        self.taps = nn.Sequential(nn.Linear(2 * TAPS + 1, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU())
        self.output = nn.Linear(32, 2 * TAPS)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)
        self.log_error_std = nn.Parameter(torch.tensor(SOUNDING_NOISE).log())

    def forward(self, soundings: thp.CSI) -> thp.CSI:
        beams = torch.fft.fft2(soundings.channel, norm="ortho").movedim(1, -1)  # [sample, user, rx, tx, time]
        power = beams.abs().square().mean(-1, keepdim=True)
        lags = [(beams[..., lag:] * beams[..., :-lag].conj()).mean(-1) for lag in range(1, TAPS + 1)]
        correlation = torch.stack(lags, -1) / power
        turns = correlation[..., :1].sgn() ** torch.arange(1, TAPS + 1)
        features = torch.view_as_real(correlation * turns.conj()).flatten(-2)
        hidden = self.taps(torch.cat([features, (power / SOUNDING_NOISE**2).log() / 4], -1))
        taps = torch.view_as_complex(self.output(hidden).unflatten(-1, (TAPS, 2)))
        past = beams[..., -TAPS:].flip(-1) * turns  # newest first, each turned on to the next time
        later = past[..., 0] + (taps * past).sum(-1)
        return soundings[:, -1].with_channel(torch.fft.ifft2(later, norm="ortho"), self.log_error_std.exp())


def draw(count: int, generator: torch.Generator) -> tuple[thp.CSI, thp.CSI]:
    """Noisy soundings [sample, time], and the true channel 2 ms after the last."""
    history = SCENARIO.history(count, generator, AGEING.times_ms(), AGEING.doppler_hz)
    noise: Tensor = torch.randn(history[:, :-1].shape, dtype=history.dtype, generator=generator)
    soundings = thp.CSI.from_snr(history[:, :-1] + SOUNDING_NOISE * noise, SNR_DB, SOUNDING_NOISE)
    return soundings, thp.CSI.from_snr(history[:, -1], SNR_DB)


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--test-channels", type=int, default=512)
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    precoder = thp.precoder("unfolded-rate", SYSTEM, backprop_iterations=1).requires_grad_(False)

    def sum_rate(known: thp.CSI, truth: thp.CSI) -> Tensor:
        return thp.rate(thp.adapt_receivers(precoder(known), truth), truth).sum(-1).mean()

    forecaster = Forecaster()
    optimizer = torch.optim.Adam(forecaster.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    for step in trange(options.steps, desc="Training", mininterval=2):
        soundings, truth = draw(16, torch.Generator().manual_seed(1 + step))
        optimizer.zero_grad()
        (-sum_rate(forecaster(soundings), truth)).backward()
        nn.utils.clip_grad_norm_(forecaster.parameters(), 1.0)
        optimizer.step()
        schedule.step()

    soundings, truth = draw(options.test_channels, torch.Generator().manual_seed(0))
    methods: dict[str, Callable[[thp.CSI], thp.CSI]] = {
        "the last sounding": lambda soundings: soundings[:, -1],
        "the learned forecaster": forecaster,
        "thp.forecast": thp.forecast,
    }
    rates = {}
    print(f"{'design from':24}{'bit/s/Hz':>10}{'squared miss':>14}")
    with torch.no_grad():
        for name, method in methods.items():
            known = method(soundings)
            rates[name] = sum_rate(known, truth).item()
            print(f"{name:24}{rates[name]:10.1f}{(known.channel - truth.channel).abs().square().mean():14.4f}")
    return rates


if __name__ == "__main__":
    main()
