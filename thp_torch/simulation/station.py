"""The base station's stages. They are given the soundings, and never the true channel."""

from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from thp_torch.channels.forecasting import check_forecast
from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.simulation.adaptation.features import last_prediction_error
from thp_torch.simulation.adaptation.margins import MCSChoice, UsesLastError
from thp_torch.simulation.chunks import Memo
from thp_torch.simulation.held_beams import HeldBeams
from thp_torch.simulation.own_parts import calling
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.sounding import POWER, noise_std_at
from thp_torch.simulation.tuning import Settings
from thp_torch.solvers.base import options_of
from thp_torch.studies.contenders import is_builtin, isolated
from thp_torch.support.seeds import own_draws
from thp_torch.timescale.behind_beams import design_on_whitened, lifted_csi


class Decision(NamedTuple):
    """What the base station has decided for some drops, and what it went by.

    Behind held `beams`, the soundings, the CSI and the design are those of the whitened FHT.
    """

    beams: HeldBeams | None
    soundings: CSI  # [drops, times, subcarriers]
    csi: CSI  # the forecast at the link's power and noise, [drops, subcarriers]
    design: Design
    mcs: MCSChoice

    def design_for_array(self) -> Design:
        return for_the_array(self.design, self.csi, self.beams)


def for_the_array(design: Design, csi: CSI, beams: HeldBeams | None) -> Design:
    """The design with the held beams as its T and F, if there are any."""
    return design if beams is None else beams.behind(design, csi)


class BaseStation:
    """One scheme's base station, at one SNR and with one choice of the settings.

    The stages keep their results in `memo`, so that schemes and settings that agree up to a stage share its work.
    A user's parts get copies, which they may change.
    """

    def __init__(self, setup: Setup, settings: Settings, snr_db: float, seed: int, memo: Memo) -> None:
        self.precoder = setup.precoder_for(settings)
        self._setup = setup
        self._snr_db = snr_db
        self._seed = seed
        self._memo = memo

    def hold_beams(self, sweeps: CSI | None) -> HeldBeams | None:
        """T and F from the old sweeps, if there are any. A linear method gets beams that are fitted for it."""
        if sweeps is None:
            return None
        system = self._setup.precoder.system
        for_thp = self._setup.traits.has_modulo
        own = self._setup.own_beams
        weights = options_of(self.precoder).weights

        def fitted() -> HeldBeams:
            with calling(own, self._seed):
                return HeldBeams.from_sweeps(sweeps, system, for_thp, own, weights)

        priorities = None if weights is None else tuple(weights.flatten().tolist())
        return self._memo.once(("beams", sweeps, system, for_thp, priorities, id(own)), fitted, self._snr_db)

    def forecast(self, soundings: CSI) -> CSI:
        """The CSI for the middle of the slot, at the link's power and noise."""
        key = ("forecast", soundings, id(self._setup.forecaster))
        later = self._memo.once(key, lambda: self._forecast(soundings), self._setup.sounding.depends_on(self._snr_db))
        csi = CSI(later.channel, POWER, noise_std_at(self._snr_db), later.error_std, wideband=True)
        return csi.with_hints(blocked_users_reported=True)  # a forecast of zeros does not mean a blocked user

    def design(self, csi: CSI) -> Design:
        """The method is told the distortion of the hardware."""
        is_whitened = self._setup.sounding.kind == "beams"
        design_for = partial(self.new_design, is_whitened=is_whitened)
        told = partial(self._setup.distortion.design, design_for, csi, is_whitened)
        return self._memo.once(("design", self._setup, self.precoder), told, self._snr_db)

    def adapt(self, design: Design, csi: CSI, soundings: CSI, beams: HeldBeams | None) -> MCSChoice:
        """Each user's MCS, as a function of the common margin."""
        key = ("mcs", self._setup, self.precoder)
        return self._memo.once(key, lambda: self._adapt(design, csi, soundings, beams), self._snr_db)

    def last_error(self, soundings: CSI) -> Tensor:
        """What a `LinkAdapter` goes by. It takes two forecasts, and is the same for every method."""
        snr_db = self._setup.sounding.depends_on(self._snr_db)
        return self._memo.once(("last prediction error", soundings), lambda: last_prediction_error(soundings), snr_db)

    def new_design(self, csi: CSI, is_whitened: bool) -> Design:
        """The design for any CSI, of the whole channel or of the whitened FHT. It is not kept."""
        call = design_on_whitened if is_whitened else None
        with own_draws(self._seed), isolated(self.precoder, call) as design_for:
            return design_for(csi)

    def _forecast(self, soundings: CSI) -> CSI:
        forecaster = self._setup.forecaster
        with calling(forecaster, self._seed):
            later = forecaster(soundings.clone(), self._setup.sounding.ahead)
        return check_forecast(later, soundings).clone()  # the forecaster may reuse its own

    def _adapt(self, design: Design, csi: CSI, soundings: CSI, beams: HeldBeams | None) -> MCSChoice:
        adapter = self._setup.adapter
        distortion = self._setup.distortion
        advice: Any = 0.0
        if isinstance(adapter, UsesLastError) and is_builtin(adapter):
            advice = adapter._margins_given(design, csi, soundings, self.last_error(soundings))
        elif adapter is not None:
            with calling(adapter, self._seed):
                advice = adapter(design.clone(), distortion.as_error(csi).clone(), soundings.clone())
        if beams is not None and beams.system.power_limit == "antenna":  # only the whole array shows that limit
            design = beams.behind(design, csi)
            csi = lifted_csi(csi, beams.bases())
        return MCSChoice(*distortion.as_noise(design, csi), self._setup.link.mcs_table, advice)
