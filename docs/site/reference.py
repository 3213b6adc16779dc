"""A Sphinx extension that makes the reference from the docstrings."""

import inspect
import re
from operator import attrgetter
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import thp_torch as thp

REFERENCE = Path(__file__).parents[1] / "reference.md"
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


def groups() -> dict[str, list[str]]:
    """The names of each page, from the table in reference.md. The build fails if a public name is missing there."""
    found = {}
    for title, cell in re.findall(r"^\| (.+?) \| (`thp\..+) \|$", REFERENCE.read_text("utf-8"), re.M):
        names = re.findall(r"`thp\.(\w+)`", cell)
        if "blocks" in names:
            names.remove("blocks")
            names += [f"blocks.{name}" for name in thp.blocks.__all__]
        found[title] = names
    return found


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
    pages = groups()
    listed = {name for names in pages.values() for name in names}
    if missing := set(vars(thp)["__all__"]) - listed - {"blocks"}:
        raise ValueError(f"Give these public names a group in {REFERENCE}: {sorted(missing)}.")
    folder = Path(app.srcdir, "docs/generated/reference")
    folder.mkdir(parents=True, exist_ok=True)
    for title, names in pages.items():
        module = ".. py:module:: thp_torch.blocks\n" if "blocks.solve" in names else ""
        text = "\n".join([title, "=" * len(title), "", module, *map(entry, names)])
        file = folder / f"{_file_name(title)}.rst"
        if not file.exists() or file.read_text("utf-8") != text:  # Sphinx reads a page again if it is newer
            file.write_text(text, "utf-8")


def _file_name(title: str) -> str:
    return title.lower().replace(" ", "-")


def list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "docs/reference":
        entries = (f"generated/reference/{_file_name(title)}" for title in groups())
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *entries, "```\n"])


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
