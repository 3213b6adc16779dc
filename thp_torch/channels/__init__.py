"""Where channels come from: models, files, old soundings and their forecast."""

from thp_torch.support.importing import former_module

_IDEAL = "thp_torch.sionna.ideal"
_RECEIVER = "thp_torch.sionna.receiver"
former_module(f"{__name__}.sionna", SionnaPrecoder=_IDEAL, DriftingCSI=_IDEAL, from_sionna="thp_torch.sionna.tensors")
former_module(f"{__name__}.sionna_receiver", SionnaReceiver=_RECEIVER, Control=_RECEIVER)
former_module(f"{__name__}.reader", load_channels=f"{__name__}.reading.reader")
