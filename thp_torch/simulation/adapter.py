"""A small network that sets each user's margin for the choice of its MCS."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from thp_torch.channels.forecasting import forecast
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.files.access import PathLike, shipped
from thp_torch.files.tensors import load_tensors, save_tensors
from thp_torch.simulation.adapter_inputs import FEATURES, FLOOR, last_miss_of, user_features
from thp_torch.simulation.contenders import made
from thp_torch.simulation.drops import DropSource, is_mixture
from thp_torch.simulation.link import Link, as_link
from thp_torch.simulation.trial import MARGINS_DB, Trial
from thp_torch.simulation.tuning import FIRST_MARGIN_DB, first_settings, slot_for
from thp_torch.solvers.saving.weights import load_weights
from thp_torch.studies.contenders import named
from thp_torch.studies.sweeps import Sweep
from thp_torch.support.checks import check_count
from thp_torch.support.progress import progress
from thp_torch.support.seeds import own_draws
from thp_torch.system import System

SHIPPED = "link-adapter"
FORMAT = "link adapter"
VERSION = 1
HIDDEN = 32
STEPS = 1000
LEARNING_RATE = 0.01
WEIGHT_DECAY = 0.2
# of the window of margins over which the bits are averaged, as training goes on
WIDEST_DB = 2.0
NARROWEST_DB = 0.35


class LinkAdapter(nn.Module):
    """A small network that sets each user's margin for `select_mcs`, from what the base station knows.

    A forecast misses by more for some users than for others, and the same miss costs some designs more than others.
    One margin for all is then too wide for most users, and too narrow for the rest. The network sees each user's
    predicted rate and MCS, its forecast's error, its feedback, and what it would lose if the forecast missed as it
    last did. No weight depends on the sizes or on the method.

    A new adapter is untrained. `LinkAdapter.load()` gives the shipped one, and `fit` trains one on your own link.

    Shapes: a call takes a wideband design and its CSI, both [..., subcarriers], and the soundings [..., times,
    subcarriers] that the CSI was forecast from. It returns the margins in dB, [..., users].

    >>> import thp_torch as thp
    >>> soundings = thp.Link(subcarriers=12).draw("ray", 2).soundings
    >>> later = thp.forecast(soundings)
    >>> csi = thp.CSI.from_snr(later.channel, 20, later.error_std, wideband=True)
    >>> design = thp.precoder("unfolded-link", thp.System())(csi)
    >>> thp.select_mcs(design, csi, margin_db=thp.LinkAdapter.load()(design, csi, soundings)).number.shape
    torch.Size([2, 4])
    """

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(FEATURES, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, 1)
        )

    def forward(self, design: Design, csi: CSI, soundings: CSI) -> Tensor:
        return self._margins(user_features(design, csi, soundings, last_miss_of(soundings)))

    @classmethod
    def load(cls, path: PathLike = SHIPPED) -> Self:
        """The adapter that `save` wrote, or the shipped one."""
        path = shipped("checkpoints") / f"{SHIPPED}.safetensors" if path == SHIPPED else path
        with own_draws():
            adapter = cls()
        load_weights(adapter, load_tensors(path, FORMAT, VERSION)[0], str(path))
        return adapter

    def save(self, path: PathLike) -> None:
        """In the safetensors format."""
        save_tensors(path, FORMAT, VERSION, self.state_dict(), {})

    def fit(
        self,
        methods: Mapping[str, Any] | Iterable[Any] = ("unfolded-link",),
        channels: Any = "umi",
        *,
        snr_db: float | Iterable[float] | None = None,
        drops: int = 256,
        system: System | Mapping[str, Any] | None = None,
        link: Link | Mapping[str, Any] | PathLike | None = None,
        seed: int = 0,
        verbose: bool = True,
    ) -> Self:
        """Train the present weights for the most bits on this link. The arguments are those of `simulate`.

        Each drop is sent once for each method and SNR. Its LLRs tell what each user would have decoded at every margin.
        The drops are those that `simulate` tunes on, and never those that it counts. To serve several sizes, give as
        `channels` a list of Scenarios, which share the drops by `weight` and may each have their own `subcarriers`.
        """
        methods = named(methods)
        snrs_db = Sweep.of(None, snr_db).values
        sources = _sources(channels, system, as_link(link), check_count("drops", drops), seed)
        examples = [_examples(source, methods.values(), snrs_db, verbose) for source in sources]
        features, bits = (torch.cat(parts) for parts in zip(*examples, strict=True))
        optimizer = torch.optim.AdamW(self.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
        with torch.enable_grad():
            for width in torch.linspace(WIDEST_DB, NARROWEST_DB, STEPS):
                distances = (self._margins(features)[:, None] - MARGINS_DB.float()) / width
                optimizer.zero_grad()
                (-((-distances.square() / 2).softmax(-1) * bits).sum(-1).mean()).backward()
                optimizer.step()
                schedule.step()
        return self

    def _margins(self, features: Tensor) -> Tensor:
        output = self.network(features.to(next(self.parameters())))[..., 0]
        return (FIRST_MARGIN_DB + 2 * output).clamp(float(MARGINS_DB[0]), float(MARGINS_DB[-1]))


def _sources(channels: Any, system: Any, link: Link, drops: int, seed: int) -> Iterator[DropSource]:
    if not is_mixture(channels):
        yield DropSource.of(channels, system, link, forecast, 1, drops, seed)
        return
    for place, each in enumerate(channels):
        own_link = replace(link, subcarriers=each.subcarriers) if each.subcarriers > 1 else link
        own_drops = math.ceil(drops * each.weight / sum(other.weight for other in channels))
        yield DropSource.of(each, system, own_link, forecast, 1, own_drops, seed + place)


@torch.no_grad()
def _examples(
    source: DropSource, methods: Iterable[Any], snrs_db: Iterable[float], show: bool
) -> tuple[Tensor, Tensor]:
    """Each user's features, and its bits at each of `MARGINS_DB`. The bits of each method and SNR count alike."""
    modules = [made(method, source.system, source.link, {}, None) for method in methods]
    cases = [(module, snr_db) for module in modules for snr_db in snrs_db]
    features = []
    bits = []
    with progress("Link adapter", source.tuning_drops, "drop", show=show) as bar:
        for part in source.parts(for_tuning=True):
            chunk = source.chunk(part, for_tuning=True)
            trials = [Trial(module, chunk, snr_db, source.link, None) for module, snr_db in cases]
            past = chunk.soundings, last_miss_of(chunk.soundings)
            features.append(torch.stack([user_features(each.design, each.known, *past) for each in trials]))
            slots = [slot_for(each.precoder, source.link, first_settings(each, {}), None) for each in trials]
            bits.append(torch.stack([t.expected(slot, FIRST_MARGIN_DB) for t, slot in zip(trials, slots, strict=True)]))
            bar.update(len(part))
    joined = torch.cat(bits, 1).float()
    return torch.cat(features, 1).flatten(0, 2), (joined / (joined.mean((1, 2, 3), True) + FLOOR)).flatten(0, 2)
