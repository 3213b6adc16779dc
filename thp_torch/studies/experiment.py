"""The simulations behind the paper's figures. Each result is kept in a Store."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from thp_torch.channels.clustered import Rays
from thp_torch.channels.scenarios import seeded
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.link.receivers import Receivers
from thp_torch.methods import precoder
from thp_torch.solvers.accelerated import Accelerated
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.bcd import BCD
from thp_torch.solvers.fixed_analog import design_with_analog
from thp_torch.solvers.iterative import Iterative
from thp_torch.solvers.request import Request
from thp_torch.studies.figure_config import FigureConfig
from thp_torch.studies.measure import ChunkDesigner, Estimate, Samples, as_method, measure
from thp_torch.studies.store import Store
from thp_torch.timescale.feedback import delay_ratio
from thp_torch.timescale.two_timescale import TwoTimescale

ANGLES, FRAME, SLOT = range(3)  # keep the random streams apart
TWO_TIMESCALE = "two-timescale"
FRAME_ITERATIONS = 15  # a gradient needs less accuracy than a reported design
SLOT_ITERATIONS = 100
SAVE_EVERY = 100
CURVE_POINTS = 20
MSE, SER = range(2)


class Experiment:
    """One config's channels, and the methods measured on them."""

    def __init__(self, config: FigureConfig, store: Store) -> None:
        self.config = config
        self.store = store
        self.system = config.system

    @cached_property
    def rays(self) -> Rays:
        return self.config.model().sample_rays(self.config.full.channels, seeded(ANGLES, self.config.seed))

    def point(self, method: str, snr_db: float, error_std: float | None = None, **options: Any) -> list[Estimate]:
        """MSE and SER of one method."""
        error_std = self.config.error_std[0] if error_std is None else error_std
        module = precoder(method, self.system, **options)

        def compute() -> list[Estimate]:
            return self._measure(as_method(module), CSI.from_snr(self.rays.channel(), snr_db, error_std))

        return self._kept(
            compute, method=method, weights=_digest(module), snr_db=snr_db, error_std=error_std, **options
        )

    def history(self, method: str) -> list[Estimate]:
        """The mean objective at the start and after each iteration."""
        module = precoder(method, self.system)
        if not isinstance(module, Iterative):
            raise ValueError(f"{method} has no history to draw. Use bcd, linear, accelerated or a network.")
        if isinstance(module, BCD | Accelerated):
            module.iterations = self.config.iterations
            module.tolerance = 0.0

        def compute() -> list[Estimate]:
            csi = self._csi(self.rays.channel(), self.config.snr_db[0])
            with torch.no_grad():
                _, history = module.trace(csi)
            return [Estimate(value) for value in history.objective.mean(0).tolist()]

        return self._kept(
            compute, history=method, weights=_digest(module), **self._named("iterations", "snr_db", "error_std")
        )

    def delayed(self, method: str, snr_db: float, delay_ms: float, receivers: Receivers) -> list[Estimate]:
        """MSE and SER on fresh slots, designed from CSI that is `delay_ms` old; the effective channel's is newer."""
        module = None if method == TWO_TIMESCALE else precoder(method, self.system)

        def compute() -> list[Estimate]:
            if module is None:
                slot_method = self._slot_method(self._trained(snr_db))
                return self._on_slots(slot_method, snr_db, delay_ms / delay_ratio(self.system), receivers)
            return self._on_slots(as_method(module), snr_db, delay_ms, receivers)

        settings = self._named("error_std", "doppler_hz", "slots") | {"frames": self.config.full.frames}
        if receivers != "designed":  # the points that earlier releases saved name none
            settings["receivers"] = receivers
        weights = None if module is None else _digest(module)
        return self._kept(compute, delayed=method, weights=weights, snr_db=snr_db, delay_ms=delay_ms, **settings)

    def tosca_curve(self) -> dict[float, Estimate]:
        """The MSE on fresh slots after each of some 20 frame counts."""
        frames = self.config.full.frames
        snr_db = self.config.snr_db[0]
        delay_ms = self.config.delay_ms[0]

        def after(count: int) -> Estimate:
            def compute() -> list[Estimate]:
                method = self._slot_method(self._trained(snr_db, count))
                return self._on_slots(method, snr_db, delay_ms / delay_ratio(self.system))

            settings = self._named("snr_db", "error_std", "delay_ms", "doppler_hz", "slots")
            return self._kept(compute, after=count, **settings)[MSE]

        counts = {frames * step // CURVE_POINTS for step in range(CURVE_POINTS + 1)}
        return {count: after(count) for count in sorted(counts)}

    def _trained(self, snr_db: float, frames: int | None = None) -> TwoTimescale:
        """The phases after `frames` frames, from the latest state saved on the way there."""
        frames = self.config.full.frames if frames is None else frames

        def sample(frame: int) -> CSI:
            return self._csi(self.rays.redraw_gains(seeded(FRAME, self.config.seed, frame)).channel(), snr_db)

        def path(frame: int) -> Path:
            settings = self._channel_settings() | self._named("error_std") | {"snr_db": snr_db}
            return self.store.path(settings, f"-{frame}.safetensors")

        scheme = TwoTimescale(self.system, sample(0), Accelerated(self.system, FRAME_ITERATIONS, tolerance=0))
        saved = (path(frame) for frame in range(frames, 0, -1) if path(frame).exists())
        latest = next(saved, None)
        if latest is not None:
            scheme.load(latest)
        while scheme.frames < frames:
            scheme.update(sample(scheme.frames + 1))
            if scheme.frames % SAVE_EVERY == 0 or scheme.frames == frames:
                scheme.save(path(scheme.frames))
        return scheme

    def _slot_method(self, scheme: TwoTimescale) -> ChunkDesigner:
        solver = Accelerated(self.system, SLOT_ITERATIONS, tolerance=1e-5).solve_effective

        def design(csi: CSI, part: slice, generator: torch.Generator) -> Design:
            tx_analog, rx_analog = (analog[part, None] for analog in scheme.analog())
            return design_with_analog(solver, Request(self.system, csi, "greedy"), tx_analog, rx_analog)

        return design

    def _on_slots(
        self, method: ChunkDesigner, snr_db: float, delay_ms: float, receivers: Receivers = "designed"
    ) -> list[Estimate]:
        slots = [self.rays.redraw_gains(seeded(SLOT, self.config.seed, slot)) for slot in range(self.config.slots)]
        known = torch.stack([rays.channel() for rays in slots], 1)
        actual = torch.stack([rays.after(delay_ms / 1e3, self.config.doppler_hz).channel() for rays in slots], 1)
        return self._measure(method, self._csi(known, snr_db), actual=self._csi(actual, snr_db), receivers=receivers)

    def _csi(self, channel: Tensor, snr_db: float) -> CSI:
        return CSI.from_snr(channel, snr_db, self.config.error_std[0])

    def _measure(self, method: ChunkDesigner, csi: CSI, actual: CSI | None = None, **link: Any) -> list[Estimate]:
        config = self.config
        samples = Samples.of(csi, actual)

        def on_every_stream(*arguments: Any) -> Design:
            """The paper's error rates count a stream that zero-forcing gives no power as lost, and not as off."""
            design = method(*arguments)
            return design.with_fields(active=torch.ones_like(design.active))

        found = measure(
            on_every_stream, samples, seed=config.seed, symbols=config.symbols, counted=config.count_errors, **link
        )
        return [found.mse, found.ser]

    def _kept(self, compute: Callable[[], list[Estimate]], **settings: Any) -> list[Estimate]:
        return self.store.estimates(
            self._channel_settings() | self._named("symbols", "count_errors") | settings, compute
        )

    def _channel_settings(self) -> dict[str, Any]:
        return self._named("system", "gains", "spread_deg", "seed") | {"channels": self.config.full.channels}

    def _named(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self.config, name) for name in names}


def _digest(module: Precoder) -> str:
    """Tells a retrained checkpoint from the one that a saved point was measured with."""
    return hashlib.sha256(str([weights.tolist() for weights in module.parameters()]).encode()).hexdigest()
