"""A design's beam patterns."""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from thp_torch.channels.arrays import Rows, check_rows, count_rows, panel_3gpp, parse_rows, response
from thp_torch.design import Design
from thp_torch.files.access import PathLike
from thp_torch.sionna.models import MODELS_3GPP
from thp_torch.structure.streams import stream_owners
from thp_torch.studies.report import save_figure
from thp_torch.support.checks import check_choice, check_number
from thp_torch.support.tensors import abs2

ANGLES = 721
DEPTH_DB = 30
CLUSTERED_MODELS = ("cluster", "ray")
BEAM_MODELS = (*CLUSTERED_MODELS, *MODELS_3GPP, "sionna")


def beam_gains(
    beams: Tensor, azimuth_deg: Tensor, rows: int = 1, elevation_deg: float = 0.0, model: str = "cluster"
) -> Tensor:
    """The gain over one antenna, [angles, n], of each column b of `beams` [antennas, n]: |a(θ)ᴴ b|² / ‖b‖².

    In Sionna's channels a path is a_r a_tᵀ, and not a_r a_tᴴ. There the gain is |a(θ)ᵀ b|² / ‖b‖².
    """
    azimuth = torch.deg2rad(azimuth_deg.double())
    steering = response(azimuth, torch.full_like(azimuth, math.radians(elevation_deg)), len(beams), rows)
    paths = steering.mH if model in CLUSTERED_MODELS else steering.mT
    beams = beams.detach().to("cpu", torch.complex128)
    return abs2(paths @ beams) / abs2(beams).sum(0).clamp(min=1e-300)


def plot_beams(
    design: Design,
    path: PathLike | None = None,
    *,
    rows: Rows = 1,
    elevation_deg: float = 0.0,
    model: str = "cluster",
) -> Figure:
    r"""Draw the gain against azimuth of each RF chain's beam, and of each stream's, for half-wavelength arrays.

    The gain of a beam b is proportional to

    .. math::

        |a(\theta)^H b|^2, \qquad a(\theta)_n = e^{j \pi n \sin \theta} .

    Args:
        design: one sample; of a wideband one the middle subcarrier is drawn.
        path: where to write the plot, as PNG and PDF.
        rows, elevation_deg: of a planar array, and the elevation at which it is cut.
        model: where the channel came from: a Scenario's model, or "sionna" for your own from Sionna. Those of 3GPP and
            of Sionna have aᵀ in place of aᴴ, so the wrong model mirrors both angles. `rows` means what `tx_rows` does
            in a Scenario of that model.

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
    check_choice("channel model", model, BEAM_MODELS)
    rows = parse_rows(rows)
    rows = panel_3gpp("rows", rows, len(analog))[0] if model in MODELS_3GPP else count_rows("rows", rows)
    check_rows("rows", rows, [len(analog)])
    azimuth = torch.linspace(-90, 90, ANGLES)
    elevation_deg = check_number("elevation_deg", elevation_deg)
    streams = (analog @ digital)[:, order.argsort()]
    chain_db = 10 * beam_gains(analog, azimuth, rows, elevation_deg, model).clamp(min=1e-9).log10()
    stream_db = 10 * beam_gains(streams, azimuth, rows, elevation_deg, model).clamp(min=1e-9).log10()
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
    users.set(title="Each stream's beam; a user's further streams are dashed")
    users.set(xlabel=f'Azimuth from broadside (degrees), for channels of model="{model}"')
    users.set(ylabel="Gain (dBi)", xlim=(-90, 90), ylim=(peak - DEPTH_DB, peak), xticks=range(-90, 91, 30))
    if labelled:
        figure.legend(loc="outside lower center", ncols=min(len(labelled), 8), fontsize="small")
    for panel in (chains, users):
        panel.grid(alpha=0.25)
    if path is not None:
        save_figure(figure, Path(path))
    return figure
