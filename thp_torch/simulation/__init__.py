"""The coded link: from soundings to decoded bits, for any precoder. Begin with chain.py.

| module | |
|---|---|
| chain.py | The link's stages, in order. |
| link_settings.py | `Link`, which holds the settings. |
| drops.py, drawn.py, histories.py, interpolation.py | The true channels: drawn from a model, or a user's own. |
| sounding.py | What the base station measures, and the airtime that this costs. |
| station.py | The base station: the forecast, the design and the choice of the MCS. |
| adaptation/ | The MCS at a margin, and the network that sets each user's margin. |
| transport.py | The LDPC code blocks of a slot. |
| slot.py, air.py | From bits to LLRs; the channel at each OFDM symbol, and the noise. |
| scheme.py, best_shot.py, sionna_rzf.py | A method with its own parts, and the options that it gets by name. |
| tuning.py, settings.py, expected.py | The search for the best settings, their choices, and its score. |
| impairments.py | What each impairment costs. |
| run.py, simulation.py, config.py | `simulate`, its work in chunks, and its YAML form. |
| deliveries.py, remarks.py | The results, and what must be said beside them. |
"""

from thp_torch.support.importing import former_module

former_module(f"{__name__}.link", Link=f"{__name__}.link_settings", Drops=f"{__name__}.link_settings")
former_module(f"{__name__}.results", Delivery=f"{__name__}.deliveries", Deliveries=f"{__name__}.deliveries")
former_module(f"{__name__}.adapter", LinkAdapter=f"{__name__}.adaptation.adapter")
