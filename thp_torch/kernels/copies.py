"""The kernels in either precision, from one source.

numba fixes a module's constants when it compiles. So this package is imported a second time under another name, in
which simd/lanes.py makes its numbers single. That is why the kernels import each other relatively.
"""

import sys
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

PACKAGES = {"double": "thp_torch.kernels", "single": "thp_torch.kernels_in_single"}


def entry_in(precision: str) -> ModuleType:
    """entry.py, for "double" or "single" precision."""
    name = PACKAGES[precision]
    folder = Path(__file__).parent
    if name not in sys.modules:
        spec = spec_from_file_location(name, folder / "__init__.py", submodule_search_locations=[str(folder)])
        assert spec is not None
        sys.modules.setdefault(name, module_from_spec(spec))
    return import_module(f"{name}.entry")
