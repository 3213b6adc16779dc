"""The `kernel` decorator: numba's compiler, set up so that deep calls compile quickly.

This leans on numba's internals. It therefore runs only on the releases that solvers/engines/compiled/switch.py lists.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from llvmlite import binding
from numba import njit, types
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])
LIBRARY_INTERNALS = (
    "_optimize_functions",
    "_optimize_final_module",
    "_get_module_for_linking",
    "_final_module",
    "_finalized",
    "_codegen",
)


class _Lean(Compiler):
    """Replaces numba's optimisation of each function with `finish`."""

    def define_pipelines(self) -> Any:
        library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        if all(hasattr(library, name) for name in LIBRARY_INTERNALS):
            library.enable_object_caching()
            library._optimize_functions = partial(_tidy, library)
            library._optimize_final_module = partial(self.finish, library)
            library.called_kernels = []
            library.add_linking_library = partial(_note_callee, library, library.add_linking_library)
            self.state.library = library
        return super().define_pipelines()

    def finish(self, library: Any) -> None:
        raise NotImplementedError


class _Deferred(_Lean):
    """Leaves linking, optimisation and code generation to the entry point.

    numba does all three for each function together with all that it calls, which takes several times as long.
    """

    def finish(self, library: Any) -> None:
        library._finalized = True
        library._get_module_for_linking()  # takes its copy now
        library._finalized = False
        for function in library._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class WholeProgram(_Lean):
    """For an entry point. The lanes are vectors already, so LLVM need neither vectorise nor unroll."""

    def finish(self, library: Any) -> None:
        for callee in _callers_first(library):  # the linker takes only those functions that are called already
            library._final_module.link_in(callee._get_module_for_linking(), preserve=True)
        for function in library._final_module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        builder = _pass_builder(library, speed_level=2)
        builder.getModulePassManager().run(library._final_module, builder)


def _note_callee(library: Any, link: Callable[[Any], None], callee: Any) -> None:
    """Only numba's own helpers are linked at once."""
    if hasattr(callee, "called_kernels"):
        library.called_kernels.append(callee)
    else:
        link(callee)


def _callers_first(library: Any) -> list[Any]:
    """The libraries of all the kernels that this one reaches, each before those that it calls."""
    callees_first = dict[Any, None]()

    def visit(caller: Any) -> None:
        for callee in caller.called_kernels:
            if callee not in callees_first:
                visit(callee)
                callees_first[callee] = None

    visit(library)
    return list(reversed(callees_first))


def _tidy(library: Any, module: Any) -> None:
    """Put a function's variables into registers, which makes it far smaller for all the linking that follows."""
    module.data_layout = library._codegen._data_layout
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, _pass_builder(library, speed_level=0))


def _pass_builder(library: Any, speed_level: int) -> Any:
    options = binding.create_pipeline_tuning_options(speed_level=speed_level)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = options.loop_interleaving = False
    return binding.create_pass_builder(library._codegen._tm, options)


OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` for calls from other kernels. Python cannot call it."""
    compiled = njit(pipeline_class=_Deferred, **OPTIONS)(function)
    # Left to itself numba compiles a function anew for each constant that it is called with.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: resolve(tuple(map(types.unliteral, arguments)), named)
    return cast(Function, compiled)
