"""An untested version of numba, Python, NumPy or Ray is named, and a broken assumption stops."""

import runpy
import warnings

import pytest

from defarm import DefarmError, internals
from defarm.tested_versions import Dependency


def ray(version):
    return Dependency(name="Ray", installed=version, oldest_tested="2.52", newest_tested="2.61")


@pytest.mark.parametrize("version", ["2.52.0", "2.61.9", "2.55.0rc1"])
def test_a_tested_version_passes_without_a_word(version):
    with warnings.catch_warnings(action="error"):
        ray(version).warn_if_untested()


@pytest.mark.parametrize("version", ["2.6.0", "2.62.0", "2.100.1", "3.0.0.dev0"])
def test_any_other_is_named_beside_the_tested_ones(version):
    with pytest.warns(UserWarning, match=f"tested with Ray {version},.*use Ray 2.52 to 2.61"):
        ray(version).warn_if_untested()


@pytest.mark.parametrize(
    ("fence", "version", "name"),
    [
        ("defarm/compiler/__init__.py", "numba.__version__", "numba"),
        ("defarm/internals.py", "numpy.__version__", "NumPy"),
        ("defarm/farm/ray/private.py", "ray.__version__", "Ray"),
    ],
)
def test_each_fence_checks_its_version(fence, version, name, monkeypatch, pytestconfig):
    monkeypatch.setattr(version, "9.9.0")
    with pytest.warns(UserWarning, match=f"not been tested with {name} 9.9.0"):
        runpy.run_path(pytestconfig.rootpath / fence)


def test_a_private_name_that_has_gone_is_an_error(monkeypatch):
    monkeypatch.delattr("numpy.random.bit_generator.randbits")
    with pytest.raises(DefarmError, match=r"cannot run on NumPy .*bit_generator\.randbits"):
        runpy.run_path(internals.__file__)


def test_so_is_another_layout_in_memory(monkeypatch):
    monkeypatch.setattr("ctypes.string_at", lambda address, size: bytes(size))
    with pytest.raises(DefarmError, match=r"cannot run on Python .*layout of random\.Random"):
        runpy.run_path(internals.__file__)
