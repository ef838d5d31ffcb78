import numpy as np
import pytest
import tvm
import tvm_ffi

from hptq_tvm.calibration import library
from hptq_tvm.calibration.elementwise import round_to_grid
from hptq_tvm.calibration.library import load


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


def assert_kernel_works():
    y, grid = np.array([1.4, 9], np.float32), np.array([1, 1, 0, 3], np.float32)
    load(round_to_grid, ("float32", "float32", None), {})(
        tvm_ffi.from_dlpack(y), tvm_ffi.from_dlpack(grid), 2
    )
    assert y.tolist() == [1, 3]


@pytest.mark.needs("cc")
def test_a_cached_kernel_is_not_built_again(cache, monkeypatch):
    assert_kernel_works()
    assert [path.suffix for path in (cache / "hptq/kernels").iterdir()] == [".so"]
    monkeypatch.delattr(tvm.tirx, "build")
    assert_kernel_works()


@pytest.mark.needs("cc")
def test_a_damaged_file_is_replaced(cache, monkeypatch):
    assert_kernel_works()
    (original,) = cache.rglob("*.so")
    damaged = cache / "other" / original.relative_to(cache)
    damaged.parent.mkdir(parents=True)
    damaged.write_bytes(b"not a library")
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache / "other"))
    assert_kernel_works()
    assert damaged.read_bytes() == original.read_bytes()


def test_kernels_work_where_no_cache_can_be_made(cache):
    cache.write_text("a file in the folder's place")
    assert_kernel_works()


def test_kernels_work_without_a_linker(cache, monkeypatch):
    monkeypatch.setenv("PATH", str(cache))
    assert_kernel_works()


def test_vectors_that_a_virtual_machine_hides_are_not_used(monkeypatch):
    monkeypatch.setattr(library, "cpu_features", lambda: frozenset({"fpu"}))
    monkeypatch.setattr(library, "host", library.host.__wrapped__)
    assert library.vector_registers.__wrapped__()[0] == 4
