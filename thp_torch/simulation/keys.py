"""The keys under which a simulation saves its finished pieces. A saved result is used again only under an equal key."""

from typing import Any

from torch import nn

from thp_torch.channels.forecasting import forecast
from thp_torch.simulation.chain import decide
from thp_torch.simulation.chunks import Chunk
from thp_torch.simulation.scheme import Setup
from thp_torch.simulation.tuning import Settings
from thp_torch.solvers.saving.digests import digest, weights_digest
from thp_torch.studies.contenders import is_builtin
from thp_torch.studies.resuming import design_digest, settings_digest


def scheme_key(setup: Setup, snr_db: float) -> dict[str, Any]:
    """All that is known of a scheme without running it. With the name in it, no two methods share a result."""
    return {
        "name": setup.name,
        "precoder": settings_digest(setup.precoder),
        "forecaster": weights_digest(setup.forecaster) if isinstance(setup.forecaster, nn.Module) else None,
        "adapter": weights_digest(setup.adapter) if isinstance(setup.adapter, nn.Module) else None,
        "link": repr((setup.link, setup.sounding, setup.traits)),
        "fixed": setup.fixed,
        "snr_db": snr_db,
    }


def has_own_code(setup: Setup) -> bool:
    """Whether a user's code runs in the base station. Its key then also needs `decision_digest`."""
    has_own_adapter = setup.adapter is not None and not is_builtin(setup.adapter)
    has_own_forecaster = setup.forecaster is not forecast and not is_builtin(setup.forecaster)
    has_own_stage = has_own_adapter or has_own_forecaster or setup.own_beams is not None
    return has_own_stage or not is_builtin(setup.precoder)


def decision_digest(setup: Setup, chunk: Chunk, snr_db: float, settings: Settings) -> str:
    """Of all that the base station hands on for this very chunk. Code is thus known by what it does."""
    decision = decide(setup, chunk, snr_db, settings)
    advice = decision.mcs.dictated or [decision.mcs.own_margins_db]
    design = design_digest(decision.design_for_array())
    return digest(design, decision.csi.channel, decision.csi.error_std, *advice)
