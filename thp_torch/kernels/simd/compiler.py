"""The `kernel` decorator: numba's compiler, set up so that deep calls compile quickly."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])
LIBRARY_INTERNALS = ("_optimize_final_module", "_get_module_for_linking", "_final_module", "_finalized")


class _LinkOnly(Compiler):
    """Leaves optimisation and code generation to the entry point.

    numba does both for each function together with all that it calls, which triples the time here.
    This leans on its internals, so where those have changed it compiles the usual way.
    """

    def define_pipelines(self) -> Any:
        library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        if all(hasattr(library, name) for name in LIBRARY_INTERNALS):
            library.enable_object_caching()
            library._optimize_final_module = partial(_keep_for_linking, library)
            self.state.library = library
        return super().define_pipelines()


def _keep_for_linking(library: Any) -> None:
    library._finalized = True
    library._get_module_for_linking()  # takes its copy now
    library._finalized = False
    for function in library._final_module.functions:
        if not function.is_declaration:
            function.linkage = "available_externally"


OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` for calls from other kernels. Python cannot call it."""
    compiled = njit(pipeline_class=_LinkOnly, **OPTIONS)(function)
    # Left to itself numba compiles a function anew for each constant that it is called with.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: resolve(tuple(map(types.unliteral, arguments)), named)
    return cast(Function, compiled)
