"""Numba's settings and its cache, in fresh processes."""

import gc
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from distmmcem.kernels.simd.streams import row_uniforms

KERNEL = "from distmmcem.common.compiled import kernel\nprint(kernel(lambda x: 2 * x)(21))"


def test_other_processors_never_write_the_same_cache_file(tmp_path):
    """Each starts with an empty folder, as two do that compile at the same moment."""
    (script := tmp_path / "script.py").write_text(KERNEL)

    def files(folder, **settings):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / folder), **settings}
        assert subprocess.check_output([sys.executable, script], env=environment, text=True) == "42\n"
        return {file.name for file in (tmp_path / folder).rglob("*.nb[ci]")}

    here, elsewhere = files("here"), files("elsewhere", NUMBA_CPU_NAME="generic")
    assert len(here) == len(elsewhere) == 2
    assert not here & elsewhere


def test_numba_switched_off_is_named_as_the_cause():
    code = "import distmmcem as dm; model = dm.GaussianMixture(); print('made'); model.fit([[1], [2], [6]])"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    result = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert result.stdout == "made\n"
    assert result.stderr.splitlines()[-1].startswith("RuntimeError: NUMBA_DISABLE_JIT is set")


def test_the_garbage_collector_runs_again_even_if_compiling_fails():
    def double(x):
        return 2 * x

    double.__module__ = "distmmcem.kernels"
    compiled = numba.njit(double)
    assert compiled(21) == 42
    with pytest.raises(numba.TypingError):
        compiled(None)
    assert gc.isenabled()


def run_script(folder, code, before=""):
    if not (script := folder / "script.py").exists():  # its time is part of the cache's key
        script.write_text(code)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-c", f"{before}\nimport runpy; runpy.run_path({str(script)!r})"]
    return subprocess.check_output(command, env=environment, text=True)


def test_a_damaged_cache_is_mended_and_a_full_disk_passed_over(tmp_path):
    code = KERNEL.replace("print(kernel(lambda x: 2 * x)(21))", "f = kernel(lambda x: 2 * x)")
    code += "\nprint(f(21), len(f.stats.cache_hits))"
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert run_script(tmp_path, code, full) == run_script(tmp_path, code) == "42 0\n"
    for pattern in ("*.nbi", "*.nbc"):
        next(tmp_path.rglob(pattern)).write_bytes(b"")
        assert run_script(tmp_path, code) == "42 0\n"
    assert run_script(tmp_path, code) == "42 1\n"


def test_kernels_compile_the_public_way_if_numba_renames_its_parts(tmp_path):
    renamed = """
import inspect, textwrap
from numba.core import codegen
Library = codegen.CPUCodeLibrary
Library.optimise = Library._optimize_functions
del Library._optimize_functions
source = textwrap.dedent(inspect.getsource(Library.add_llvm_module))
exec(source.replace("_optimize_functions", "optimise"), vars(codegen), found := {})
Library.add_llvm_module = found["add_llvm_module"]
"""
    code = """
import sys, numpy as np
from distmmcem.kernels.simd.streams import row_uniforms
found = row_uniforms(np.uint64(1), np.arange(3, dtype=np.uint64), 1)
print("distmmcem.common.pipelines" in sys.modules, found.tolist())
"""
    expected = row_uniforms(np.uint64(1), np.arange(3, dtype=np.uint64), 1).tolist()
    assert run_script(tmp_path, code, renamed) == f"False {expected}\n"
