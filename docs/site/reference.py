"""A Sphinx extension that makes the reference from the docstrings."""

import inspect
import re
from operator import attrgetter
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import thp_torch as thp

# The public names of each page. The build fails if one is missing here.
PAGES = {
    "Data": "System CSI Design",
    "Precoders": "precoder METHODS Precoder Unfolded Accelerated BCD QuantizedPhases use_fused BlockedUserWarning",
    "Layers and blocks": " ".join(
        ["Iteration AcceleratedIteration BCDIteration", *(f"blocks.{name}" for name in thp.blocks.__all__)]
    ),
    "The link": "QAM map_bits Transmitter THPEncoder Modulo propagate Receiver Slicer Demapper equivalent_channel",
    "Receivers and moving channels": "adapt_receivers Pilots forecast Forecaster Ageing",
    "Measures": "mse ser SERProxyLoss count_errors ber rate achievable_rate sum_capacity effective_sinr select_mcs "
    "throughput real_power back_off energy_efficiency PowerModel plot_beams",
    "Channels": "ClusteredChannel Rays Scenario load_channels",
    "Sionna": "SionnaTransmitter SionnaReceiver SionnaPrecoder from_sionna",
    "The coded link": "simulate Scheme Link Slot LinkAdapter",
    "Two timescales": "TwoTimescale TOSCA feedback_overhead delay_ratio",
    "Training and benchmarks": "train train_forecaster PrecoderTraining ChannelData save_checkpoint benchmark",
}
# The members that are public too. All others are the library's own.
MEMBERS = {
    "System": "total_streams channel_shape wiring user_antennas user_chains user_streams user_qam",
    "CSI": "from_snr batch_shape with_channel sample_channel select_subcarriers",
    "Design": "from_matrices batch_shape folded stream_qam with_power with_qam select_subcarriers save load",
    "Precoder": "forward design engine",
    "Unfolded": "trace",
    "Accelerated": "trace",
    "BCD": "trace",
    "Iteration": "begin",
    "AcceleratedIteration": "steps velocity next_tx_analog",
    "blocks.Iterate": "updated",
    "blocks.State": "score log_mse_feature",
    "QAM": "points map_bits to_bits random_labels",
    "Demapper": "for_design",
    "Pilots": "send receive sequence",
    "PowerModel": "watts",
    "ClusteredChannel": "sample sample_rays",
    "Rays": "channel wideband_channel redraw_gains after over_time",
    "Scenario": "sample history",
    "SionnaTransmitter": "csi design send carries num_data_symbols make_receiver",
    "SionnaReceiver": "equalize demap in_sequence",
    "SionnaPrecoder": "forward demap",
    "Link": "draw airtime",
    "Slot": "design send num_data_symbols",
    "Forecaster": "load save",
    "LinkAdapter": "load save fit",
    "TwoTimescale": "effective design_slot update fit run objective analog frames save load",
    "TOSCA": "step running_value",
    "PrecoderTraining": "save",
}


def entry(name: str) -> str:
    """The directive that documents one public name."""
    found = attrgetter(name)(thp)
    target = f"thp_torch.{name}"
    if not callable(found):
        listed = ", ".join(f"``{each}``" for each in found)
        return f".. py:data:: {target}\n\n   The names that `thp.precoder` takes: {listed}.\n"
    if not inspect.isclass(found):
        return f".. autofunction:: {target}\n"
    members = "".join(f"\n   .. auto{_kind(found, each)}:: {each}\n" for each in MEMBERS.get(name, "").split())
    return f".. autoclass:: {target}\n{members}"


def _kind(owner: type, member: str) -> str:
    return "method" if callable(getattr(owner, member)) else "property"


def write_pages(app: Sphinx) -> None:
    listed = {name for names in PAGES.values() for name in names.split()}
    if missing := set(vars(thp)["__all__"]) - listed - {"blocks"}:
        raise ValueError(f"Give these public names a page in {__file__}: {sorted(missing)}.")
    folder = Path(app.srcdir, "docs/generated/reference")
    folder.mkdir(parents=True, exist_ok=True)
    for title, names in PAGES.items():
        module = ".. py:module:: thp_torch.blocks\n" if "blocks." in names else ""
        text = "\n".join([title, "=" * len(title), "", module, *map(entry, names.split())])
        (folder / f"{_file_name(title)}.rst").write_text(text, "utf-8")


def _file_name(title: str) -> str:
    return title.lower().replace(" ", "-")


def list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "docs/reference":
        entries = (f"generated/reference/{_file_name(title)}" for title in PAGES)
        source[0] += "\n".join(["\n```{toctree}", ":maxdepth: 2", *entries, "```\n"])


def keep_as_text(app: Sphinx, kind: str, name: str, found: Any, options: Any, lines: list[str]) -> None:
    """The star in a shape like [*batch, users] is no emphasis, and what precedes a property's colon is no type."""
    lines[:] = [re.sub(r"(\[|, )\*(?=[a-z])", r"\1\\*", line) for line in lines]
    if kind == "property" and lines:
        lines[0] = lines[0].replace(": ", "; ")


def without_module_arguments(
    app: Sphinx, kind: str, name: str, found: Any, options: Any, signature: str | None, returns: str | None
) -> tuple[str | None, str | None]:
    """A class with no constructor of its own takes no arguments, though `nn.Module`'s signature says so."""
    return ("" if kind == "class" and signature == "(*args, **kwargs)" else signature), returns


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("autodoc-process-docstring", keep_as_text, priority=100)
    app.connect("autodoc-process-signature", without_module_arguments)
    return {"parallel_read_safe": True}
