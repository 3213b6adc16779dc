"""3GPP's models with their path loss and shadowing, for a link in physical units."""

from thp_torch.channels.scenarios import Doppler, Scenario
from thp_torch.sionna.models import MODELS_3GPP, Site


class ScenarioWithPathLoss(Scenario):
    """Its channels have their physical gains, raised by `USUAL_PATH_LOSS_DB`."""

    def _site(self, doppler_hz: Doppler = 0.0) -> Site:
        return super()._site(doppler_hz)._replace(has_path_loss=True)


def with_path_loss(scenario: Scenario) -> Scenario:
    """The same drops, with each user at its own gain."""
    if scenario.model not in MODELS_3GPP:
        raise ValueError(
            f"The {scenario.model} model has no path loss, so the link's power_dbm has no meaning for it. Use one of "
            f"{', '.join(MODELS_3GPP)}; or give snr_db, and the Scenario a near_far_db."
        )
    return ScenarioWithPathLoss(**vars(scenario))
