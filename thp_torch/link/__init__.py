"""The link that every method shares: the encoder, pilots and receivers, and the measures of error and of rate."""

from thp_torch.support.importing import former_module

former_module(f"{__name__}.grid", GridLayout="thp_torch.sionna.grid")
