"""numba's compiler, without the work that kernels do not need: it adds seconds to a first run.

This uses its internals, so pyproject.toml pins it.
"""

from typing import Any

from numba.core.compiler import Compiler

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
        # numba knows a function by its machine code; any built-in of its own can stand for that.
        compiled, key = super().compile_extra(function), object().__dir__
        compiled.target_context.insert_user_function(key, compiled.fndesc, [compiled.library])
        return compiled._replace(entry_point=key)
