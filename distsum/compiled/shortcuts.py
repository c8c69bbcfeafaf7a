"""A shortened numba pipeline, without the passes that kernels do not need. It saves seconds.

All use of numba's internals is here, and compiler.py does without it unless `fit` holds.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.dispatcher import Dispatcher

_TESTED = (0, 60), (0, 68)  # the oldest and the newest release; see scripts/test-numba
_PATCHED = {
    JITCodeLibrary: ("_optimize_final_module", "_finalize_final_module"),
    FunctionCache: ("load_overload", "_load_overload"),
    Dispatcher: ("get_call_template",),
}
# These serve arrays, closures, generators, `with`, `raise` and literals, none of which kernels use.
_NEEDLESS = {
    "with_lifting",
    "inline_closure_likes",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
}


def fit() -> bool:
    """Return whether this numba has the internals that are patched here.

    Internals can keep their names and change their meaning, so the release must also be tested.
    """
    release = tuple(int(part) for part in numba.__version__.split(".")[:2])
    present = all(hasattr(owner, name) for owner, names in _PATCHED.items() for name in names)
    return present and _TESTED[0] <= release <= _TESTED[1]


def helper(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    bare: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(pipeline_class=HelperCompiler, **bare, **options)(function)
    # Without this, numba compiles the helper again for each literal argument it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: template(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return compiled


def kernel(
    function: Callable[..., Any], signature: Any, options: dict[str, Any], cached: bool
) -> Any:
    kinds = signature.args, signature.return_type
    compiled: Any = CFunc(function, kinds, {}, options | {"_nrt": False}, KernelCompiler)
    if cached:
        compiled.enable_caching()
        # Before it reads its cache, numba would load its whole compiler, which takes a third of a
        # second and which these kernels, using none of its run-time library, do not need.
        compiled._cache.load_overload = compiled._cache._load_overload
    compiled.compile()
    return compiled


class KernelCompiler(Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [one for one in pipeline.passes if one[0].name() not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]


class HelperCompiler(KernelCompiler):
    """Leaves a helper as plain LLVM code, for the kernel that links it to optimise once.

    numba would optimise it, and generate machine code that is never run, at every level of a chain
    of calls.
    """

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = target.codegen().create_library("helper")
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        super().__init__(typing, target, library, *rest)
        self.state.flags.no_compile = True

    def compile_extra(self, function: Any) -> Any:
        # numba registers a function under its entry point. A helper has none, so a fresh built-in
        # method serves as its unique key.
        compiled, key = super().compile_extra(function), object().__dir__
        compiled.target_context.insert_user_function(key, compiled.fndesc, [compiled.library])
        return compiled._replace(entry_point=key)
