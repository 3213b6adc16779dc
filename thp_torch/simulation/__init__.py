"""The coded link: from soundings to decoded bits, for any precoder. Begin with chain.py.

| module | |
|---|---|
| chain.py | The link's stages, in order. |
| link_settings.py, drop_pair.py | `Link`, which holds the settings, and what its `draw` returns. |
| drops.py, chunks.py, drawn.py | The true channels, a few drops at a time. |
| histories.py, interpolation.py | The same from a user's own histories. |
| sounding.py, uplink.py, held_beams.py | What the base station measures, its pilots, and the beams that it holds. |
| station.py | The base station: the forecast, the design and the choice of the MCS. |
| adaptation/ | The MCS at a margin, and the network that sets each user's margin. |
| transport.py | The LDPC code blocks of a slot. |
| slot.py, air.py | From bits to LLRs; the channel at each OFDM symbol, and the noise. |
| scheme.py, setups.py, own_parts.py | A method with its own parts, and how those are called. |
| method_options.py, sionna_rzf.py | The options that a method gets by name; Sionna's zero-forcing. |
| tuning.py, settings.py, score.py, expected.py | The search for the best settings, their choices, and its score. |
| impairments.py | What each impairment costs. |
| run.py, swept.py, config.py | `simulate`, what it can sweep, and its YAML form. |
| simulation.py, keys.py | Its work in chunks, and when a saved piece of that still holds. |
| forecaster_training.py, forecaster_config.py, forecaster_drops.py | `train_forecaster`, its config and its drops. |
| throughput_loss.py | A smooth estimate of the delivered bits, to train on. |
| deliveries.py, remarks.py | The results, and what must be said beside them. |
"""

from thp_torch.support.importing import former_module

former_module(f"{__name__}.link", Link=f"{__name__}.link_settings", Drops=f"{__name__}.link_settings")
former_module(f"{__name__}.results", Delivery=f"{__name__}.deliveries", Deliveries=f"{__name__}.deliveries")
former_module(f"{__name__}.adapter", LinkAdapter=f"{__name__}.adaptation.adapter")
