"""Numba pipelines that do each piece of compiling once.

Numba optimises every function and makes machine code of it, and does both again in each caller, so the innermost step
of a kernel would be compiled once for each level above it. This rests on Numba's private names. If one is gone, the
import fails, and `compiled` takes the public way, which is slower to compile and no less right.
"""

# ruff: noqa: SLF001

from collections.abc import Callable, Sequence
from operator import attrgetter

import llvmlite.binding as llvm
from numba import njit, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher, cpu_target

# Passes for closures, array expressions and inlining at Numba's level, none of which a kernel has.
_NEEDLESS = {"InlineClosureLikes", "NopythonRewrites", "InlineInlinables", "InlineOverloads", "LiteralUnroll"}
_PRIVATE = {"_nrt": False, "no_cfunc_wrapper": True}  # kernels allocate nothing, so they need no reference counts


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """Nothing is gained before the steps are inlined."""
        module.data_layout = self._codegen._data_layout

    def _defined(self) -> list[llvm.ValueRef]:
        return [function for function in self._final_module.functions if not function.is_declaration]


class _StepLibrary(_Library):
    def _optimize_final_module(self) -> None:
        for function in self._defined():
            function.linkage = "linkonce_odr"
        self._shared_module = self._final_module.clone()  # what callers link in
        for function in self._defined():
            function.linkage = "available_externally"  # gets no machine code


class _KernelLibrary(_Library):
    vectorises = True

    def _optimize_final_module(self) -> None:
        for function in self._defined():
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"  # goes once it is inlined
                function.name += ".own"  # if it stays, its arguments may change, and the JIT shares even local names
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.slp_vectorization, tuning.loop_unrolling = self.vectorises, False, False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _LaneLibrary(_KernelLibrary):
    vectorises = False


class KernelPipeline(Compiler):  # type: ignore[misc]
    """The function is optimised once, with all its steps."""

    library: type[_Library] = _KernelLibrary

    def define_pipelines(self) -> object:
        self.state.library = self.library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS]
        return pipelines


class LanePipeline(KernelPipeline):
    """And it is not vectorised: its lanes have done that."""

    library = _LaneLibrary


class StepPipeline(KernelPipeline):
    """The function stays plain LLVM IR until a kernel takes it in."""

    library = _StepLibrary


class StepDispatcher(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, arguments: Sequence[types.Type], keywords: object) -> object:
        """Numba would compile a step again for each constant that it is called with."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


def compile_step(function: Callable[..., object], options: dict[str, object]) -> CPUDispatcher:
    settings = options | _PRIVATE | {"nopython": True, "no_cpython_wrapper": True}
    return StepDispatcher(function, targetoptions=settings, pipeline_class=StepPipeline)


def compile_kernel(function: Callable[..., object], options: dict[str, object], in_lanes: bool) -> CPUDispatcher:
    return njit(**options, **_PRIVATE, pipeline_class=LanePipeline if in_lanes else KernelPipeline)(function)


def _require_names() -> None:
    """All that are used or overridden above. An override that Numba no longer calls would leave steps without code."""
    of_library = ["_final_module", "_shared_module", "_optimize_functions", "_optimize_final_module"]
    of_library += ["_codegen._tm", "_codegen._data_layout", "enable_object_caching"]
    attrgetter(*of_library)(JITCodeLibrary(cpu_target.target_context.codegen(), "probe"))
    attrgetter(*_PRIVATE, "no_cpython_wrapper")(cpu_target.options)
    attrgetter("create_pipeline_tuning_options", "create_pass_builder")(llvm)
    attrgetter("define_pipelines")(Compiler)
    attrgetter("get_call_template")(CPUDispatcher)


_require_names()
