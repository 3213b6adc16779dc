"""Tomlinson-Harashima precoding with hybrid beamforming for multiuser mmWave downlinks.

__init__.pyi lists the public names. Each is imported when first used, which keeps `thp-torch --help` quick and
Lightning out of programs that do not train.
"""

import lazy_loader

__version__ = "0.5.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
