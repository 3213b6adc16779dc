"""A folder imports only from those below it, and no two modules import each other."""

import ast
import graphlib
from pathlib import Path

import thp_torch

PACKAGE = Path(thp_torch.__file__).parent
FROM_THE_BOTTOM = [
    ["support"],
    ["structure"],
    ["files"],
    ["system", "csi", "design", "matrices", "hints"],
    ["link"],
    ["blocks"],
    ["kernels"],
    ["solvers"],
    ["methods", "precompile"],
    ["sionna"],
    ["channels"],
    ["timescale"],
    ["studies", "learning"],
    ["simulation"],
    ["cli"],
    ["__main__"],
]
TIER = {part: tier for tier, parts in enumerate(FROM_THE_BOTTOM) for part in parts}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports_of(module):
    """Those inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("thp_torch.")):
            folders = module.split(".")[: -node.level] if node.level else []
            source = ".".join([*folders, node.module.removeprefix("thp_torch.")])
            yield from (name if (name := f"{source}.{alias.name}") in MODULES else source for alias in node.names)


def test_imports_go_down():
    upwards = []
    for module in MODULES:
        own = module.split(".")[0]
        for other in {name.split(".")[0] for name in imports_of(module)} - {own}:
            both_are_data = TIER[own] == TIER[other] == TIER["system"]
            if TIER[other] >= TIER[own] and not both_are_data:
                upwards.append((module, other))
    assert upwards == []


def test_no_imports_form_a_cycle():
    order = graphlib.TopologicalSorter({module: set(imports_of(module)) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_the_vector_machinery_knows_no_precoding():
    machinery = [module for module in MODULES if module.startswith("kernels.simd.")]
    assert {name for module in machinery for name in imports_of(module)} < {*machinery, "support.locks"}


def test_private_names_stay_in_their_folder():
    def folder_of(module):
        top = module.split(".")[0]
        return "data" if TIER[top] == TIER["system"] else top

    defined = {}
    used = set()
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_stored = isinstance(getattr(node, "ctx", None), ast.Store)
            name = getattr(node, "attr", None) or getattr(node, "id", None) or getattr(node, "name", None)
            if not isinstance(name, str) or not name.startswith("_") or name.startswith("__"):
                continue
            if is_stored or isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.setdefault(name, set()).add(folder_of(module))
            elif isinstance(node, ast.Attribute | ast.alias):
                used.add((name, module))
    strays = [(name, module) for name, module in used if name in defined and folder_of(module) not in defined[name]]
    assert strays == []
