"""The base station's stages. They are given the soundings, and never the true channel."""

from typing import NamedTuple

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.simulation.adaptation.margins import MCSChoice
from thp_torch.simulation.chunks import Memo
from thp_torch.simulation.own_parts import calling
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.tuning import Settings
from thp_torch.studies.contenders import isolated
from thp_torch.support.seeds import own_draws

POWER = 1.0  # of each subcarrier; the SNR sets the noise


class Decision(NamedTuple):
    """What the base station has decided for some drops, and what it went by."""

    soundings: CSI  # [drops, times, subcarriers]
    csi: CSI  # the forecast at the link's power and noise, [drops, subcarriers]
    design: Design
    mcs: MCSChoice


def noise_std_at(snr_db: float) -> float:
    return 10 ** (-snr_db / 20)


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

    def forecast(self, soundings: CSI) -> CSI:
        """The CSI for the middle of the slot, at the link's power and noise."""
        key = ("forecast", soundings, id(self._setup.forecaster))
        later = self._memo.once(key, lambda: self._forecast(soundings))
        return CSI(later.channel, POWER, noise_std_at(self._snr_db), later.error_std, wideband=True)

    def design(self, csi: CSI) -> Design:
        key = ("design", self._setup, self.precoder)
        return self._memo.once(key, lambda: self.new_design(csi), self._snr_db)

    def adapt(self, design: Design, csi: CSI, soundings: CSI) -> MCSChoice:
        """Each user's MCS, as a function of the common margin."""
        key = ("mcs", self._setup, self.precoder)
        return self._memo.once(key, lambda: self._adapt(design, csi, soundings), self._snr_db)

    def new_design(self, csi: CSI) -> Design:
        """The design for any CSI, which is not kept."""
        with own_draws(self._seed), isolated(self.precoder) as design_for:
            return design_for(csi)

    def _forecast(self, soundings: CSI) -> CSI:
        forecaster = self._setup.forecaster
        with calling(forecaster, self._seed):
            later = forecaster(soundings.clone(), self._setup.sounding.ahead)
        shape = soundings.channel[:, 0].shape
        if not isinstance(later, CSI) or later.channel.shape != shape or not later.wideband:
            raise ValueError(f"The forecaster must return a wideband CSI of shape {list(shape)}; got {later}.")
        return later.clone()  # the forecaster may reuse its own

    def _adapt(self, design: Design, csi: CSI, soundings: CSI) -> MCSChoice:
        adapter = self._setup.adapter
        advice = 0.0
        if adapter is not None:
            with calling(adapter, self._seed):
                advice = adapter(design.clone(), csi.clone(), soundings.clone())
        return MCSChoice(design, csi, self._setup.link.mcs_table, advice)
