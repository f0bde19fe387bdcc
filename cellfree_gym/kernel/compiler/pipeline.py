"""Makes numba optimise each piece of code once.

Left alone, it optimises a function and makes machine code of it, and does both again inside each
of its callers. Here a stage stays as LLVM's intermediate code until an entry takes it in.
"""

from copy import copy
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_NEEDLESS = {"inline_closure_likes", "nopython_rewrites", "ir_legalization", "annotate_types"}
"""Passes for inner functions, array expressions and reference counts, none of which a stage has."""


class StageCompiler(Compiler):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        codegen = copy(self.state.targetctx.codegen())
        codegen.set_env = lambda *_: None  # It would write into the machine code.
        self.state.library = _StageCode(codegen, "stage")

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _NEEDLESS]
        return [pipeline]


class EntryCompiler(Compiler):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _EntryCode(self.state.targetctx.codegen(), "entry")
        self.state.library.enable_object_caching()


class _StageCode(JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        """LLVM would merge each stage that has one caller, and is slow on so large a function."""
        for function in module.functions:
            is_stage = function.blocks and not function.linkage
            if is_stage and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryCode(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """With no callers outside, LLVM may drop a stage's unused arguments and error checks."""
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._optimize_final_module()
