"""A quicker form of one step of Sionna's 3GPP models, for drawing many times of the same drops.

Sionna forms every ray's coefficient for every antenna pair and time, and then sums the rays of each sub-cluster. Here
one matrix product gives those sums. The result is Sionna's up to rounding, which a test holds.
"""

from typing import Any

import torch
from torch import Tensor

SUB_CLUSTERS = ("_sub_cl_1_ind", "_sub_cl_2_ind", "_sub_cl_3_ind")  # Sionna's attributes with the rays of each
STEPS = ("_step_11_phase_matrix", "_step_11_field_matrix", "_step_11_array_offsets", "_step_11_doppler_matrix")


def sum_rays_early(model: Any) -> None:
    """Change a UMi, UMa or RMa `model` in place. One whose parts are not the expected ones is left as it is."""
    sampler: Any = getattr(model, "_cir_sampler", None)
    if not all(hasattr(sampler, name) for name in (*SUB_CLUSTERS, *STEPS, "_step_11_nlos")):
        return
    sub_clusters = [getattr(sampler, name) for name in SUB_CLUSTERS]

    def summed_rays(phases: Tensor, topology: Any, rays: Any, times: Tensor) -> Tensor:
        """[drops, stations, users, clusters, sub-clusters, rx, tx, times]."""
        angles = (rays.aoa, rays.aod, rays.zoa, rays.zod)
        fields = sampler._step_11_field_matrix(topology, *angles, sampler._step_11_phase_matrix(phases, rays))
        at_antennas = fields * sampler._step_11_array_offsets(topology, *angles)
        rays_in_cluster = at_antennas.shape[4]
        amplitude = (rays.powers / rays_in_cluster).sqrt()[..., None, None]
        over_time = amplitude * sampler._step_11_doppler_matrix(topology, *angles, times)
        sums = [
            torch.einsum("...rab,...rt->...abt", at_antennas[:, :, :, :, members], over_time[:, :, :, :, members])
            for members in sub_clusters
        ]
        return torch.stack(sums, 4)

    # To the steps that follow, each sub-cluster is now one ray.
    sampler._step_11_nlos = summed_rays
    for place, name in enumerate(SUB_CLUSTERS):
        setattr(sampler, name, torch.tensor([place]))
