import importlib.util
import sys

import numba
import pytest

SOURCE = "from optigate.support.arrays import compiled\n\n@compiled\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def load_double(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "loops.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("loops", tmp_path / "loops.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loops", module)
        spec.loader.exec_module(module)
        return module.double

    return load


def test_a_spoilt_cache_is_made_again(load_double, tmp_path, caplog):
    assert load_double()(2) == 4
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(b"spoilt")
    assert (load_double()(3), "is spoilt" in caplog.text) == (6, True)
    double = load_double()
    assert (double(4), sum(double.stats.cache_hits.values())) == (8, 1)


def test_nothing_needs_to_be_writable(load_double, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").write_text("a file, where Numba wants a folder")
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "__pycache__"))
    double = load_double()
    assert (double(2), double.stats.cache_path) == (4, None)
