"""Makes numba optimise each piece of code once.

Left alone, it optimises a function and makes machine code of it, and does both again inside each
of its callers. Here a stage stays as LLVM's intermediate code until an entry takes it in, and the
entry is optimised once, as a whole.
"""

import operator
from copy import copy
from typing import Any, ClassVar

from llvmlite.binding import Linkage
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

from cellfree_gym.kernel.compiler.indexing import PlainIndexing

_NEEDLESS = {"inline_closure_likes", "nopython_rewrites", "ir_legalization", "annotate_types"}
"""Passes for inner functions, array expressions and reference counts, none of which a stage has."""


def _extreme(beats: Any) -> Any:
    """`min` or `max` of two numbers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compare = context.get_function(beats, types.boolean(*signature.args))
        return builder.select(compare(builder, values[::-1]), *values[::-1])

    def typed(context: Any, first: Any, second: Any) -> Any:
        kind = context.unify_types(unliteral(first), unliteral(second))
        return kind(kind, kind), lower

    return intrinsic(typed)


_BUILTINS = {id(min): _extreme(operator.lt), id(max): _extreme(operator.gt)}
"""Numba's own are each compiled as a whole function, for every pair of types."""


class _Typing:
    """Numba's typing context, but it works out the signature of each kind of call only once."""

    signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_value_type(self, value: Any) -> Any:
        return self._context.resolve_value_type(_BUILTINS.get(id(value), value))

    def resolve_function_type(self, function: Any, kinds: Any, keywords: Any) -> Any:
        if isinstance(function, types.Dispatcher):  # Or each constant would get a stage of its own.
            kinds = tuple(map(unliteral, kinds))
        key = function, *kinds, *dict(keywords).items()
        signature = self.signatures.get(key)
        if signature is None:
            signature = self._context.resolve_function_type(function, kinds, keywords)
            if signature and not isinstance(signature.return_type, types.Array):
                self.signatures[key] = signature  # An array's code depends on who counts owners.
        return signature


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name = "cellfree_gym_lowering"
    lowering_class = PlainIndexing


class _Compiler(Compiler):  # type: ignore[misc]
    needless: ClassVar[set[str]] = set()

    def define_pipelines(self) -> Any:
        self.state.typingctx = _Typing(self.state.typingctx)
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is NativeLowering else step, title)
            for step, title in pipeline.passes
            if step.name() not in self.needless
        ]
        return [pipeline]


class StageCompiler(_Compiler):
    needless = _NEEDLESS

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        codegen = copy(self.state.targetctx.codegen())
        codegen.set_env = lambda *_: None  # It would write into the machine code.
        self.state.library = _StageCode(codegen, "stage")


class EntryCompiler(_Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _EntryCode(self.state.targetctx.codegen(), "entry")
        self.state.library.enable_object_caching()


class _Code(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """The pass over the entry's whole module does all of this again."""
        module.data_layout = self._codegen._data_layout


class _StageCode(_Code):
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


class _EntryCode(_Code):
    def _optimize_final_module(self) -> None:
        """With no callers outside, LLVM may drop a stage's unused arguments and error checks."""
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        made = self._codegen._module_pass_manager()
        passes, *builder = made if isinstance(made, tuple) else [made]  # Numba 0.61 has no builder.
        passes.run(self._final_module, *builder)
