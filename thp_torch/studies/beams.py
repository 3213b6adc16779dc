"""A design's beam patterns."""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from thp_torch.channels.arrays import check_rows, response
from thp_torch.design import Design
from thp_torch.files.access import PathLike
from thp_torch.structure.streams import stream_owners
from thp_torch.studies.report import save_figure
from thp_torch.support.checks import check_number
from thp_torch.support.tensors import abs2

ANGLES = 721
DEPTH_DB = 30


def beam_gains(beams: Tensor, azimuth_deg: Tensor, rows: int = 1, elevation_deg: float = 0.0) -> Tensor:
    """|a(θ)ᴴ b|² / ‖b‖² for each column b of `beams` [antennas, n]: the gain over one antenna, [angles, n]."""
    azimuth = torch.deg2rad(azimuth_deg.double())
    steering = response(azimuth, torch.full_like(azimuth, math.radians(elevation_deg)), len(beams), rows)
    beams = beams.detach().to("cpu", torch.complex128)
    return abs2(steering.mH @ beams) / abs2(beams).sum(0).clamp(min=1e-300)


def plot_beams(design: Design, path: PathLike | None = None, *, rows: int = 1, elevation_deg: float = 0.0) -> Figure:
    r"""Draw the gain against azimuth of each RF chain's beam, and of each stream's, for half-wavelength arrays.

    The gain of a beam b is proportional to

    .. math::

        |a(\theta)^H b|^2, \qquad a(\theta)_n = e^{j \pi n \sin \theta} .

    Args:
        design: one sample; of a wideband one the middle subcarrier is drawn.
        path: where to write the plot, as PNG and PDF.
        rows, elevation_deg: of a planar array, and the elevation at which it is cut.

    >>> import thp_torch as thp
    >>> system = thp.System()
    >>> csi = thp.CSI.from_snr(thp.ClusteredChannel(system).sample(3), snr_db=20)
    >>> design = thp.precoder("separate", system, iterations=5)(csi)
    >>> type(thp.plot_beams(design[0])).__name__
    'Figure'
    """
    if design.sample_shape.numel() != 1:
        raise ValueError(
            f"plot_beams draws one sample, but the design has {list(design.sample_shape)}. Give design[0]."
        )
    analog, digital = (
        m.reshape(-1, *m.shape[-2:])[design.subcarriers // 2] for m in (design.tx_analog, design.tx_digital)
    )
    order, active = (v.reshape(-1, v.shape[-1])[design.subcarriers // 2].cpu() for v in (design.order, design.active))
    check_rows("rows", rows, [len(analog)])
    azimuth = torch.linspace(-90, 90, ANGLES)
    elevation_deg = check_number("elevation_deg", elevation_deg)
    streams = (analog @ digital)[:, order.argsort()]
    chain_db, stream_db = (
        10 * beam_gains(b, azimuth, rows, elevation_deg).clamp(min=1e-9).log10() for b in (analog, streams)
    )
    figure = Figure(figsize=(7.5, 6), layout="constrained")
    chains, users = figure.subplots(2, sharex=True, sharey=True)
    chains.plot(azimuth, chain_db, linewidth=1)
    chains.set(title=f"Analog beams: {analog.shape[1]} RF chains", ylabel="Gain (dBi)")
    owners = stream_owners(design.streams, torch.device("cpu")).tolist()
    labelled = set()
    for stream in active.nonzero()[:, 0].tolist():
        user = owners[stream]
        look = {"linestyle": "--"} if user in labelled else {"label": f"user {user}"}
        users.plot(azimuth, stream_db[:, stream], color=f"C{user}", linewidth=1.2, **look)
        labelled.add(user)
    peak = 10 * math.log10(len(analog)) + 1
    users.set(
        title="Each stream's beam; a user's further streams are dashed", xlabel="Azimuth from broadside (degrees)"
    )
    users.set(ylabel="Gain (dBi)", xlim=(-90, 90), ylim=(peak - DEPTH_DB, peak), xticks=range(-90, 91, 30))
    if labelled:
        figure.legend(loc="outside lower center", ncols=min(len(labelled), 8), fontsize="small")
    for panel in (chains, users):
        panel.grid(alpha=0.25)
    if path is not None:
        save_figure(figure, Path(path))
    return figure
