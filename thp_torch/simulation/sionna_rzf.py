"""Sionna's regularised zero-forcing as a precoder."""

from thp_torch.csi import CSI
from thp_torch.design import Design
from thp_torch.sionna.models import sionna_phy
from thp_torch.solvers.base import Precoder
from thp_torch.structure.streams import stack_streams
from thp_torch.structure.subbands import mean_in_subband
from thp_torch.support.linalg import leading_eigenvectors
from thp_torch.system import System

SIONNA_RZF = "sionna-rzf"
LEAST_REGULARISATION = 1e-9  # lets the inverse survive identical users


class SionnaRZF(Precoder):
    """Sionna's regularised zero-forcing on each subcarrier, towards each user's strongest directions in a subband.

    It is not adapted to the link. Its columns have unit norm, so each stream's gain varies over the band, and the
    users need many pilots to follow it.

    Args:
        group: the number of subcarriers in a subband.
        loading: a factor on the MMSE regularisation.
    """

    def __init__(self, system: System, group: int, loading: float = 1.0) -> None:
        super().__init__(system)
        self.group = group
        self.loading = loading

    def design(self, csi: CSI) -> Design:
        streams = self.system.user_streams
        channel = csi.channel
        covariance = mean_in_subband(channel @ channel.mH, self.group, -4)
        directions = leading_eigenvectors(covariance, max(streams))
        stream_channels = stack_streams(directions.mH @ channel, streams)
        noise = (csi.noise_std.square() / csi.power[..., None] + csi.error_std.square()).mean(-1)
        regularisation = self.loading * sum(streams) * noise + LEAST_REGULARISATION
        beams = sionna_phy().mimo.rzf_precoding_matrix(stream_channels, regularisation, precision="single")
        return Design.from_matrices(csi, beams.to(channel.device).nan_to_num(), streams=streams, qam=self.system.qam)
