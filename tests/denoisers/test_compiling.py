import runpy
from pathlib import Path

import pytest
from numba import config
from numba.core import caching

SOURCE = "from costa.denoisers.fast.compiling import compiled\n@compiled\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the function as a new process would see it."""
    (tmp_path / "kernel.py").write_text(SOURCE)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    return lambda: runpy.run_path(str(tmp_path / "kernel.py"), run_name="costa")["double"]


def test_kernels_run_where_no_cache_can_be_written(fresh, monkeypatch):
    def read_only(*_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    assert fresh()(2) == 4


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_made_anew(fresh, tmp_path, suffix):
    fresh()(1)
    (file,) = Path(tmp_path).rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert fresh()(2) == 4
    assert (again := fresh())(3) == 6 and again.stats.cache_hits
