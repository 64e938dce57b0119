"""The Numba settings, in one place.

Compiled code is serial and releases the GIL: Dask is the parallelism. It allocates nothing.
Floating point keeps its NaN and its order, but may fuse multiplies and adds.
"""

import gc
import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.registry import cpu_target
from numpy.typing import DTypeLike

from distmmcem.errors import ROUTINE

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS: dict[str, object] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

try:
    from distmmcem.common.pipelines import compile_kernel, compile_step
except (ImportError, AttributeError, TypeError):  # Numba has changed its private names

    def compile_step(function: Callable[..., object], options: dict[str, object]) -> Any:
        return numba.njit(**options)(function)

    def compile_kernel(function: Callable[..., object], options: dict[str, object], in_lanes: bool) -> Any:
        return numba.njit(**options)(function)


try:
    from distmmcem.common.kernel_cache import keep_on_disk
except ImportError:

    def keep_on_disk(compiled: Any) -> None:
        with suppress(RuntimeError):  # no writable directory
            compiled.enable_caching()


def step(function: Function) -> Function:
    """Compile a piece of a kernel. It is inlined where it is used and cannot be called from Python."""
    return _inlined(function)


def subroutine(function: Function) -> Function:
    """A step that is too long to be compiled again at each place where it is used."""
    return _inlined(function, forceinline=False)


def reordering_step(function: Function) -> Function:
    """A step whose sums may be taken in any order, which lets LLVM vectorise them."""
    return _inlined(function, fastmath={"contract", "reassoc"})


def _inlined(function: Function, **options: object) -> Function:
    return cast(Function, compile_step(function, _OPTIONS | {"forceinline": True} | options))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if there is a place to write."""
    return _cached(function, in_lanes=False)


def lane_kernel(function: Function) -> Function:
    """A kernel that is written in lanes. It compiles sooner, since LLVM need not vectorise it."""
    return _cached(function, in_lanes=True)


def _cached(function: Function, in_lanes: bool) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse_to_interpret)
    function.__qualname__ += f"_{_build_digest()}"  # Numba names the cache files after the function
    keep_on_disk(compiled := compile_kernel(function, _OPTIONS, in_lanes))
    return cast(Function, compiled)


def _refuse_to_interpret(*arguments: object) -> NoReturn:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but distmmcem's kernels use vector instructions that exist only in compiled code. "
        "Unset it, here and on any workers."
    )


class _Compiling(event.Listener):  # type: ignore[misc]
    """Says once why the first use is slow, and holds the garbage collector back, which would add a tenth to that."""

    said = False
    pausing: object = None  # what is being compiled. Numba compiles in one thread at a time

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if not dispatcher.py_func.__module__.startswith("distmmcem."):
            return
        if gc.isenabled():
            self.pausing = dispatcher
            gc.disable()
        if not self.said:
            self.said = True
            message = "Compiling the kernels that this needs, once for this machine. It can take some 20 seconds."
            logging.getLogger("distmmcem").info(message, extra=ROUTINE)

    def on_end(self, ended: event.Event) -> None:
        if self.pausing is ended.data["dispatcher"]:
            self.pausing = None
            gc.enable()


event.register("numba:compile", _Compiling())


def frozen(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """A read-only, C-ordered, aligned view or copy: the one form in which kernels take their input.

    Numba would compile again for every other form, and a kernel cannot write to this one.
    """
    view = np.ascontiguousarray(array, dtype=dtype).view()
    if not view.flags.aligned:
        view = view.copy()
    view.setflags(write=False)
    return view


@cache
def _build_digest() -> str:
    """Of all that the machine code depends on.

    Numba watches only a kernel's own source file, and not its steps'. It does tell processors apart, but numbers their
    files without a lock: two machines that compile at once in a shared folder can end up with each other's code.
    """
    target = repr((numba.__version__, cpu_target.target_context.codegen().magic_tuple())).encode()
    package = Path(__file__).parent.parent
    sources = [package / name for name in ("common/compiled.py", "common/pipelines.py", "model/dense.py")]
    sources += sorted((package / "kernels").rglob("*.py"))
    return hashlib.sha256(target + b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]
