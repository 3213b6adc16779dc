"""From the arguments of `simulate` to each scheme as it is run."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from thp_torch.channels.forecasting import forecast
from thp_torch.channels.forecasting.learned.forecaster import Forecaster
from thp_torch.channels.reading.fitting import CHANNEL_SIZES
from thp_torch.channels.scenarios import seeded
from thp_torch.simulation.chain import decide
from thp_torch.simulation.drops import DropSource
from thp_torch.simulation.expected import random_bits
from thp_torch.simulation.link_settings import Link
from thp_torch.simulation.method_options import module_for
from thp_torch.simulation.own_parts import calling
from thp_torch.simulation.own_transmitter import OwnTransmitter, Specification, specification_of
from thp_torch.simulation.scheme import Scheme, Setup, Traits
from thp_torch.simulation.settings import check_fixed, first_settings, slot_for
from thp_torch.simulation.station import Decision
from thp_torch.solvers.base import Precoder, options_of
from thp_torch.studies.contenders import fitted_to
from thp_torch.studies.sizes import StudySizes
from thp_torch.timescale.behind_beams import check_designs_behind_beams


def sizes_for(system: Any, channels: Any, schemes: Iterable[Scheme]) -> StudySizes:
    """Those that were asked for. By default they are a Scenario's, or those on which all modules agree."""
    of_scenario = getattr(channels, "system", None)
    of_modules = [scheme.method.system for scheme in schemes if isinstance(scheme.method, Precoder)]
    if system is not None or of_scenario is not None or not of_modules:
        return StudySizes.of(system, of_scenario)
    first = StudySizes.of(None, None, of_modules[0])
    agreed = {
        name: value
        for name, value in first.values.items()
        if name in CHANNEL_SIZES or all(getattr(each, name) == value for each in of_modules)
    }
    return first._replace(values=agreed)


def with_loaded_forecasters(schemes: Mapping[str, Scheme]) -> dict[str, Scheme]:
    """Schemes that name the same file get the same module, and so share its forecasts."""
    load = cache(Forecaster.load)
    loaded = {}
    for name, scheme in schemes.items():
        if isinstance(scheme.forecaster, str | os.PathLike):
            scheme = replace(scheme, forecaster=load(os.fspath(scheme.forecaster)))
        loaded[name] = scheme
    return loaded


def setup_for(
    name: str,
    scheme: Scheme,
    source: DropSource,
    link: Link,
    asked_sizes: Iterable[str],
    options: Mapping[str, Any],
    network: Any = None,
) -> Setup:
    """`scheme` must give no part as a file. `link` is the call's."""
    own_link = scheme._link_within(link)
    module = module_for(scheme.method, source.system, own_link, options, network)
    module = fitted_to(module, source.system, asked_sizes)
    if module.system.channel_shape != source.system.channel_shape:
        raise ValueError(f"{name} is for {module.system}, but the link has {source.system}. Give it as `system`.")
    if own_link.sounding == "beams":
        check_designs_behind_beams(module)
    return Setup(
        name,
        module,
        own_link,
        source.sounding_of(own_link),
        forecaster=_callable_or_none(scheme.forecaster) or forecast,
        adapter=_callable_or_none(scheme.adapter),
        transmitter=_callable_or_none(scheme.transmitter),
        receiver=_callable_or_none(scheme.receiver),
        fixed=check_fixed(scheme.settings or {}),
        own_beams=scheme.beams,
    )


def _callable_or_none(part: object) -> Any:
    """None also for a part that neither the scheme nor the call has."""
    assert not isinstance(part, str | os.PathLike), "files are loaded before"
    return part if callable(part) else None


def read_traits(setups: Iterable[Setup], source: DropSource, snr_db: float) -> None:
    """Set the `traits` of each from its design for one drop. A fault in its parts also shows here, early."""
    chunk = source.chunk(range(1), for_tuning=True)
    for setup in setups:
        setup.traits = _traits(setup, decide(setup, chunk, snr_db, settings={}))
        setup.link.airtime(setup.array)  # refuses soundings that leave no time
        if setup.transmitter is not None:
            setup.own_specification = _measured(setup.transmitter, setup, source, snr_db)


def _measured(transmitter: OwnTransmitter, setup: Setup, source: DropSource, snr_db: float) -> Specification:
    """On the scheme's own signal, for the first drops of the tuning."""
    chunk = source.chunk(source.parts(for_tuning=True)[0], for_tuning=True)
    settings = first_settings(setup)
    design = decide(setup, chunk, snr_db, settings).design_for_array()
    slot = slot_for(setup, settings)
    sent, _ = slot._transmit(design, random_bits(design, slot._carries(design), seeded(chunk.seed)))
    with calling(transmitter, chunk.seed):
        return specification_of(transmitter, sent, design)


def _traits(setup: Setup, decision: Decision) -> Traits:
    design = decision.design_for_array()
    return Traits(
        has_modulo=design.modulo or options_of(setup.precoder).feedback == "auto",
        streams=design.streams,
        tx_chains=design.tx_analog.shape[-1],
        rx_chains=design.rx_analog.shape[-2],
        rx_subband=design.rx_subband,
        has_own_margins=bool(decision.mcs.own_margins_db.any()),
        has_own_mcs=decision.mcs.dictated is not None,
    )
