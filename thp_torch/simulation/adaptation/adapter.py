"""A small network that sets each user's margin for the choice of its MCS."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.files.access import PathLike, shipped
from thp_torch.files.tensors import load_tensors, save_tensors
from thp_torch.simulation.adaptation.examples import Examples, examples_for
from thp_torch.simulation.adaptation.features import FEATURES, last_prediction_error, user_features
from thp_torch.simulation.adaptation.margins import MARGINS_DB, USUAL_MARGIN_DB
from thp_torch.simulation.link_settings import Link, as_link
from thp_torch.simulation.swept import LinkSweep
from thp_torch.solvers.saving.weights import load_weights
from thp_torch.studies.sweeps import DEFAULT_SNRS_DB
from thp_torch.support.checks import check_count
from thp_torch.support.seeds import own_draws
from thp_torch.system import System

SHIPPED = "link-adapter"
SHIPPED_FOR_BEAMS = "link-adapter-beams"
FORMAT = "link adapter"
VERSION = 1
HIDDEN = 32
OUTPUT_SCALE_DB = 2.0  # the margin that one unit of the network's output adds

STEPS = 1000
LEARNING_RATE = 0.01
WEIGHT_DECAY = 0.2
# The bits are averaged over a window of margins, so that they have a gradient. It narrows as training goes on.
WIDEST_WINDOW_DB = 2.0
NARROWEST_WINDOW_DB = 0.35


class LinkAdapter(nn.Module):
    """A small network that sets each user's margin for `select_mcs`, from what the base station knows.

    The prediction error is larger for some users than for others, and the same error costs some designs more than
    others. One margin for all is then too wide for most users, and too narrow for the rest. The network sees each
    user's predicted rate and MCS, its stated prediction error, its feedback, and what it would lose if the last
    prediction error came again. No weight depends on the sizes or on the method.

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
        return self._margins_given(design, csi, soundings, last_prediction_error(soundings))

    @classmethod
    def load(cls, path: PathLike = SHIPPED) -> Self:
        """The adapter that `save` wrote, or a shipped one: "link-adapter", or "link-adapter-beams" for held beams."""
        if path in (SHIPPED, SHIPPED_FOR_BEAMS):
            path = shipped("checkpoints") / f"{path}.safetensors"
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
        """Train the present weights for the most bits on this link. Each argument is as for `simulate`.

        Each drop is sent once for each method and SNR. Its LLRs tell what each user would have decoded at every margin.
        The drops are those that `simulate` tunes on, and never those that it counts: of your own histories, the last
        third. To serve several sizes, give as `channels` a list of Scenarios, which share the drops by `weight` and may
        each have their own `subcarriers`.
        """
        link = as_link(link)
        swept = LinkSweep.of(None, snr_db, link, DEFAULT_SNRS_DB)
        snrs_db = None if swept.snr_db is None else list(swept.changes)
        drops = check_count("drops", drops)
        self._train_on(examples_for(methods, channels, system, link, snrs_db, drops, seed, verbose))
        return self

    @torch.enable_grad()
    def _train_on(self, examples: Examples) -> None:
        optimizer = torch.optim.AdamW(self.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
        for window_db in torch.linspace(WIDEST_WINDOW_DB, NARROWEST_WINDOW_DB, STEPS):
            distances = (self._margins(examples.features)[:, None] - MARGINS_DB.float()) / window_db
            window = (-distances.square() / 2).softmax(-1)
            loss = -(window * examples.bits).sum(-1).mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()

    def _margins_given(self, design: Design, csi: CSI, soundings: CSI, last_error: Tensor) -> Tensor:
        return self._margins(user_features(design, csi, soundings, last_error))

    def _margins(self, features: Tensor) -> Tensor:
        output = self.network(features.to(next(self.parameters())))[..., 0]
        return (USUAL_MARGIN_DB + OUTPUT_SCALE_DB * output).clamp(float(MARGINS_DB[0]), float(MARGINS_DB[-1]))
