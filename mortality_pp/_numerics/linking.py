"""Compiling a kernel together with those that it calls, in one piece.

Left to itself, numba wraps every function for Python, optimises it and emits its machine code,
and then does the last two again inside each caller, and inside each caller of those. Here a
function that a kernel calls is only translated. The rest is done once, for the call from Python.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

from llvmlite import binding as llvm
from llvmlite.binding import Linkage, ModuleRef
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime.nrtdynmod import create_nrt_module

from .._progress import announce_compiling
from .compiled_cache import ForgivingCache


def _relink(module: ModuleRef, old: Linkage, new: Linkage) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage == old:
            function.linkage = new


class _CalleeLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Keep the code as it is for its callers, and emit none of it here."""
        self._shared_module = self._final_module.clone()
        _relink(self._shared_module, Linkage.external, Linkage.linkonce_odr)
        for linkage in (Linkage.external, Linkage.linkonce_odr):
            _relink(self._final_module, linkage, Linkage.available_externally)


class _EntryLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Make the callees private, so that no other entry's copy, rounded otherwise, stands in."""
        self._count_references_plainly()
        _relink(self._final_module, Linkage.linkonce_odr, Linkage.internal)
        super()._optimize_final_module()

    def _count_references_plainly(self) -> None:
        """Replace numba's atomic counts of references, which can take half a kernel's time.

        Each call from Python wraps its arguments afresh and stays in one thread, so no two threads
        share a count.
        """
        source, _ = create_nrt_module(cpu_target.target_context)
        counting = llvm.parse_assembly(str(source))
        passes = llvm.create_new_module_pass_manager()
        passes.add_lower_atomic_pass()
        options = llvm.create_pipeline_tuning_options(speed_level=0)
        passes.run(counting, llvm.create_pass_builder(self.codegen._tm, options))
        names = [function.name for function in counting.functions if not function.is_declaration]
        self._final_module.link_in(counting)
        for name in names:
            self._final_module.get_function(name).linkage = Linkage.internal


def _compiler_into(kind: type[JITCodeLibrary]) -> type[Compiler]:
    class IntoLibrary(Compiler):
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            announce_compiling()
            self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return IntoLibrary


_ENTRY_COMPILER = _compiler_into(_EntryLibrary)
_CALLEE_COMPILER = _compiler_into(_CalleeLibrary)


class Kernel(CPUDispatcher):
    """A compiled function: a cached entry for calls from Python, and a callee for other kernels."""

    def __init__(
        self, py_func: Callable[..., Any], locals: dict[str, Any], targetoptions: dict[str, Any]
    ):
        options = targetoptions | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(py_func, locals, options, _ENTRY_COMPILER)

    @cached_property
    def _callee(self) -> CPUDispatcher:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return CPUDispatcher(self.py_func, self.locals, options, _CALLEE_COMPILER)

    @property
    def _numba_type_(self) -> types.Dispatcher:
        """What other kernels see when they name this one."""
        return types.Dispatcher(self._callee)

    def compile(self, sig: object) -> object:
        if self.py_func.__closure__:  # The cache cannot tell what it closes over.
            return super().compile(sig)
        with suppress(RuntimeError):  # Neither the package's folder nor the user's can be written.
            self._cache = ForgivingCache(self.py_func)
        if not isinstance(self._cache, ForgivingCache):
            return super().compile(sig)
        with self._cache.one_at_a_time():
            return super().compile(sig)
