"""What the base station knows of a moving channel: an old sounding, or a forecast from several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from thp_torch.channels.forecasting import MOST_SOUNDINGS, forecast, whole_if_close
from thp_torch.csi import CSI
from thp_torch.files.configs import build
from thp_torch.support.checks import check_count, check_number
from thp_torch.support.tensors import complex_noise


@dataclass(frozen=True)
class Ageing:
    """How old the base station's CSI is when the data is sent, for `benchmark`, `ChannelData` and the configs.

    With it, `error_std` is the noise on each sounding, and a design is evaluated on the noiseless channel of its own
    time. Your own channels then need a time axis after the samples.

    Attributes:
        age_ms: the time from the last sounding to the data. With your own channels, a multiple of `interval_ms`.
        forecast: design from `thp.forecast` of the soundings, and not from the last one.
        soundings: the number of soundings that a forecast takes, if the history has that many.
        interval_ms: the time between two soundings, and between two times of your own channels.
        doppler_hz: of drawn channels, in which each user moves its own way. The default is 3 km/h at 28 GHz.

    >>> import thp_torch as thp
    >>> thp.Ageing(age_ms=4, forecast=True, soundings=3).times_ms()
    [-8.0, -6.0, -4.0, 0.0]
    """

    age_ms: float = 2.0
    forecast: bool = False
    soundings: int = 8
    interval_ms: float = 2.0
    doppler_hz: float = 78.0

    def __post_init__(self) -> None:
        check_number("age_ms", self.age_ms, 0)
        check_number("interval_ms", self.interval_ms, 0, strict=True)
        check_number("doppler_hz", self.doppler_hz, 0)
        check_count("soundings", self.soundings, least=2, most=MOST_SOUNDINGS)

    def steps(self) -> int:
        """The age as a whole number of intervals, which your own channels need."""
        steps = whole_if_close(self.age_ms / self.interval_ms)
        if not isinstance(steps, int):
            raise ValueError(
                f"An age of {self.age_ms:g} ms is no multiple of the {self.interval_ms:g} ms between the times of your "
                "channels, so they do not hold the channel at that age. Make the age a multiple, or give the true "
                "interval between their times."
            )
        return steps

    def times_ms(self) -> list[float]:
        """When each sounding in use was taken, oldest first, and then 0 for the data."""
        count = self.soundings if self.forecast else 1
        return [-float(self.age_ms + k * self.interval_ms) for k in reversed(range(count))] + [0.0]

    def windows(self, histories: Tensor) -> Tensor:
        """Cut [samples, times, ...] into more samples that are just long enough, counting from the last time.

        They have room for a forecast's soundings even without one, so that both are judged on the same channels.
        """
        times = histories.shape[1]
        least = self.steps() + (2 if self.forecast else 1)
        if times < least:
            with_forecast = " and a forecast" if self.forecast else ""
            raise ValueError(
                f"An age of {self.age_ms:g} ms{with_forecast} at {self.interval_ms:g} ms between times need {least} "
                f"times in each sample, but the channels have {times}. Lower the age, or name the file's time axis "
                "with --axes (axes= in load_channels)."
            )
        length = min(times, self.steps() + self.soundings)
        return histories[:, times % length :].unflatten(1, (-1, length)).flatten(0, 1)

    def picked(self, histories: Tensor) -> Tensor:
        """Of your [samples, times, ...], the soundings in use and then the last time, as `times_ms` lists them."""
        self.steps()  # refuses an age between two times
        last = histories.shape[1] - 1
        places = [last + round(time / self.interval_ms) for time in self.times_ms()]
        return histories[:, [place for place in places if place >= 0]]

    def known(self, channels: Tensor, error_std: Tensor | float, generator: torch.Generator) -> CSI:
        """The base station's CSI at unit power, from channels [samples, times(, subcarriers), users, rx, tx].

        The times are those of `times_ms`, and `error_std` is a number or [samples].
        """
        exact = channels[:, :-1]
        wideband = channels.ndim == 6
        std = torch.as_tensor(error_std).expand(len(exact)).reshape(-1, *[1] * (exact.ndim - 3))
        # The newest sounding's noise is drawn first, so that it is the same with and without a forecast.
        draws = [complex_noise(exact[:, 0], generator) for _ in range(exact.shape[1])]
        is_live = (exact != 0).any(-1, keepdim=True)  # null subcarriers and padding are not sounded
        noise = std[..., None, None].to(exact.real) * torch.stack(draws[::-1], 1) * is_live
        soundings = CSI(exact + noise, error_std=std, wideband=wideband)
        return forecast(soundings, self.age_ms / self.interval_ms) if self.forecast else soundings[:, -1]


def check_ageing(ageing: Ageing | Mapping[str, Any] | None) -> Ageing | None:
    """An Ageing, from itself or from a mapping of its attributes."""
    if not isinstance(ageing, Ageing | Mapping | None):
        raise TypeError(f"ageing must be a thp.Ageing or a mapping of its attributes; got {ageing!r}.")
    return build(Ageing, dict(ageing), "ageing") if isinstance(ageing, Mapping) else ageing


def check_histories(channels: Tensor, wideband: bool | None = None) -> None:
    """Refuse channels with no time axis. `wideband` says whether they should have subcarriers, if that is known."""
    if channels.ndim not in ((5, 6) if wideband is None else (5 + wideband,)):
        raise ValueError(
            "With ageing, channels must be [samples, times, users, rx, tx], with subcarriers after the times if "
            f"wideband, but have shape {list(channels.shape)}. load_channels(..., keep_time=True) reads a file so."
        )
