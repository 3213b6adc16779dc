"""The rows of a benchmark: for each method, its module or its saved design at every point."""

from collections.abc import Callable, Collection, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

from thp_torch.design import Design
from thp_torch.methods import precoder
from thp_torch.solvers.base import Precoder
from thp_torch.solvers.custom import with_settings
from thp_torch.studies.contenders import fitted_to, is_design_file, is_resizable, labels_of, taken_by
from thp_torch.studies.sizes import SYSTEM_FIELDS
from thp_torch.studies.sweeps import Point
from thp_torch.system import System


class Entry(NamedTuple):
    """One row of the tables."""

    label: str  # short, for tables and plots
    at: Callable[[Point], Precoder | Design]


def entries_of(
    methods: Mapping[str, Any],
    robust: bool,
    options: Mapping[str, Any],
    network: Any,
    resize: bool,
    asked: Collection[str],
) -> dict[str, Entry]:
    """`options` go to each method that is still to be made, and that takes them.

    With `resize`, a module follows the sizes of each point. `asked` names the fields of the System that the user set.
    A module follows all of those, and a saved design the QAM and the power limit.
    """

    def maker(method: Any) -> Callable[[Point], Precoder | Design]:
        if isinstance(method, Design) or is_design_file(method):
            if resize:
                raise ValueError("A saved design has its sizes, so it cannot be in a sweep over them.")
            design = method if isinstance(method, Design) else Design.load(method)
            return partial(_fitted_design, design, asked)
        arguments = taken_by(method, options, network)
        if not robust:
            arguments["robust"] = False

        @cache  # a class with random first weights must be the same module at every SNR
        def module_for(system: System) -> Precoder:
            module = precoder(method, system, **arguments)
            if resize and not is_resizable(module):  # the sweep says that it serves every size
                return with_settings(module, system=system)
            return fitted_to(module, system, SYSTEM_FIELDS if resize else asked)

        return lambda point: module_for(point.system)

    labels = labels_of(methods)
    return {name: Entry(labels[name], maker(method)) for name, method in methods.items()}


def _fitted_design(design: Design, asked: Collection[str], point: Point) -> Design:
    """The part of a saved design that belongs to the point's channels."""
    shape = list(point.samples.shape)
    design = design if design.sample_shape else design[None]
    if point.windows is None or point.windows.are_all:  # or else the samples are not the first ones
        design = design[: shape[0]]
    covers_nulls = point.live is not None and design.wideband and design.subcarriers == len(point.live) != shape[1]
    if covers_nulls and point.live is not None:
        if design.rx_subband == 1:
            design = design.select_subcarriers(point.live)
        shape[1] = design.subcarriers
    users, _, rx_antennas = design.rx_analog.shape[-3:]
    found = [*design.batch_shape, users, rx_antennas, design.tx_analog.shape[-2]]
    if found != shape:
        raise ValueError(f"The saved design is for channels {found}, but these are {shape}. Give its own.")
    if "qam" in asked:
        design = design.with_qam(point.system.user_qam)
    if "power_limit" in asked:
        design = design.with_fields(power_limit=point.system.power_limit)
    return design
