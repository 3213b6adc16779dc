r"""A quicker form of step 11 of Sionna's 3GPP models, which turns rays into paths.

Sionna forms every ray's coefficient for every antenna pair and time, and then sums the rays of each path. But all
elements of a panel have the same field pattern, so a ray's coefficients factor, and the sum is a matrix product:

.. math::

    H_p(t) = \sum_{m \in p} g_m(t) \, a_{rx,m} \, a_{tx,m}^T .

Sionna gives g, the ray's coefficient between two single elements, and the a are steering vectors. This step draws
nothing, so the drops are Sionna's up to rounding, which a test holds.
"""

import copy
import inspect
import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

# The private interface of Sionna 2.1 and 2.2 that this file relies on.
KNOWN_METHODS = {
    "_step_11": ["phi", "topology", "k_factor", "rays", "t", "c_ds"],
    "_step_11_nlos": ["phi", "topology", "rays", "t"],
    "_step_11_los": ["topology", "t"],
    "_step_11_get_rx_antenna_positions": ["topology"],
    "_step_11_get_tx_antenna_positions": ["topology"],
}
SUB_CLUSTER_RAYS = ("_sub_cl_1_ind", "_sub_cl_2_ind", "_sub_cl_3_ind")
PANELS = ("_rx_array", "_tx_array")
KNOWN_ATTRIBUTES = (*SUB_CLUSTER_RAYS, *PANELS, "_sub_cl_delay_offsets", "_lambda_0")
SPLIT_CLUSTERS = 2  # the strongest ones, whose sub-clusters are paths of their own


def sum_rays_early(model: Any) -> None:
    """Change in place a UMi, UMa or RMa `model` of single-polarised panels, without blockage.

    One whose parts are not the known ones is left as it is.
    """
    sampler = getattr(model, "_cir_sampler", None)
    if is_known(sampler):
        model._cir_sampler._step_11 = RaySums(sampler)


def is_known(sampler: Any) -> bool:
    """Whether this generator of channel coefficients has the private interface that `RaySums` uses."""
    if not all(hasattr(sampler, name) for name in (*KNOWN_METHODS, *KNOWN_ATTRIBUTES)):
        return False
    arguments = {name: list(inspect.signature(getattr(sampler, name)).parameters) for name in KNOWN_METHODS}
    return arguments == KNOWN_METHODS


class PathLayout(NamedTuple):
    """Which rays make up each path. The paths are in the order of their delays."""

    cluster: Tensor  # [drops, stations, users, paths]
    has_ray: Tensor  # [drops, stations, users, paths, rays of a cluster]
    delays: Tensor  # [drops, stations, users, paths]


class RaySums:
    """Takes the place of `sampler._step_11`, and has its arguments and results."""

    def __init__(self, sampler: Any) -> None:
        self.sampler = sampler
        self.between_elements = copy.copy(sampler)
        # Past `nn.Module.__setattr__`, which would write to the parts that the copy shares with the original.
        for name in PANELS:
            vars(self.between_elements)[name] = _one_element(getattr(sampler, name))

    def __call__(
        self, phases: Tensor, topology: Any, k_factor: Tensor, rays: Any, times: Tensor, cluster_spread: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gains [drops, stations, users, paths, rx, tx, times], and the delays [drops, stations, users, paths]."""
        layout = self._layout(rays, cluster_spread)
        k_factor = (k_factor * topology.los)[..., None, None, None]

        of_clusters = self.between_elements._step_11_nlos(phases, topology, rays, times).flatten(-3)
        scattered = _of_paths(of_clusters, layout) * (layout.has_ray[..., None] * (k_factor + 1).rsqrt())
        angles = [_of_paths(angle, layout) for angle in (rays.zoa, rays.aoa, rays.zod, rays.aod)]
        gains = self._summed(scattered, topology, *angles)

        # The line of sight is one more ray of the first path.
        direct = self.between_elements._step_11_los(topology, times).flatten(-3, -2)
        direct = direct * (k_factor / (k_factor + 1)).sqrt()
        angles = [topology.los_zoa, topology.los_aoa, topology.los_zod, topology.los_aod]
        gains[:, :, :, :1] += self._summed(direct, topology, *(angle[..., None, None] for angle in angles))
        return gains.movedim(4, -1), layout.delays

    def _layout(self, rays: Any, cluster_spread: Tensor) -> PathLayout:
        """Each cluster is a path. Of the strongest, that path holds the first sub-cluster, and the others follow."""
        *links, clusters, rays_in_cluster = rays.aoa.shape
        strongest = getattr(rays, "strongest_cluster_indices", None)
        if strongest is None:
            strongest = rays.powers.topk(SPLIT_CLUSTERS).indices
        in_sub_cluster = torch.zeros(len(SUB_CLUSTER_RAYS), rays_in_cluster, dtype=torch.bool)
        for row, name in zip(in_sub_cluster, SUB_CLUSTER_RAYS, strict=True):
            row[getattr(self.sampler, name)] = True

        every_cluster = torch.arange(clusters).expand(*links, -1)
        is_split = (every_cluster[..., None] == strongest[..., None, :]).any(-1, keepdim=True)
        cluster = [every_cluster]
        has_ray = [in_sub_cluster[0] | ~is_split]
        delays = [rays.delays]
        for members, offset in zip(in_sub_cluster[1:], self.sampler._sub_cl_delay_offsets[1:], strict=True):
            cluster.append(strongest)
            has_ray.append(members.expand(*links, SPLIT_CLUSTERS, -1))
            delays.append(rays.delays.gather(-1, strongest) + offset * cluster_spread[..., None])

        sorted_delays, order = torch.cat(delays, -1).sort(stable=True)
        return PathLayout(
            cluster=torch.cat(cluster, -1).gather(-1, order),
            has_ray=torch.cat(has_ray, -2).take_along_dim(order[..., None], -2),
            delays=sorted_delays,
        )

    def _summed(self, gains: Tensor, topology: Any, zoa: Tensor, aoa: Tensor, zod: Tensor, aod: Tensor) -> Tensor:
        """[drops, stations, users, paths, times, rx, tx] from `gains` [drops, stations, users, paths, rays, times].

        The zenith and azimuth angles of arrival and departure have the shape of the gains at one time.
        """
        rx_positions = self.sampler._step_11_get_rx_antenna_positions(topology)[:, None]
        tx_positions = self.sampler._step_11_get_tx_antenna_positions(topology)[:, :, None]
        at_rx = self._steering_vectors(rx_positions, zoa, aoa)
        at_tx = self._steering_vectors(tx_positions, zod, aod)
        received = gains[..., None] * at_rx[..., None, :]
        return (received.flatten(-2).mT @ at_tx).unflatten(-2, received.shape[-2:])

    def _steering_vectors(self, positions: Tensor, zenith: Tensor, azimuth: Tensor) -> Tensor:
        """exp(j 2π rᵀd / λ) as [..., paths, rays, antennas], for the directions r and the `positions` d."""
        horizontal = zenith.sin()
        directions = torch.stack([horizontal * azimuth.cos(), horizontal * azimuth.sin(), zenith.cos()], -1)
        wavenumber = 2 * math.pi / self.sampler._lambda_0
        phases = directions.flatten(-3, -2) @ (wavenumber * positions.mT)
        # Torch's real sine and cosine are vectorised, and so several times as fast as its complex exponential.
        return torch.complex(phases.cos(), phases.sin()).unflatten(-2, zenith.shape[-2:])


def _one_element(panel: Any) -> SimpleNamespace:
    """What Sionna reads of an array, for one element of the `panel` at its centre."""
    centre = torch.zeros_like(panel.ant_pos[:1])
    return SimpleNamespace(num_ant=1, ant_pos=centre, polarization="single", ant_pol1=panel.ant_pol1)


def _of_paths(of_clusters: Tensor, layout: PathLayout) -> Tensor:
    """[drops, stations, users, paths, ...] from [drops, stations, users, clusters, ...]."""
    by_link = of_clusters.flatten(0, 2)
    links = torch.arange(len(by_link))[:, None]
    return by_link[links, layout.cluster.flatten(0, 2)].unflatten(0, of_clusters.shape[:3])
