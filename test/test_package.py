"""The names that `flock_slam` itself exports."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import flock_slam


def test_importing_the_package_loads_no_library():
    script = "import sys; from flock_slam import pin_threads, FlockError; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "pydantic", "typer", "cv2"} & set(loaded)


def test_type_checkers_and_the_manual_have_the_names_that_a_program_gets():
    package = Path(flock_slam.__file__)
    stub = ast.parse(package.with_suffix(".pyi").read_text()).body
    typed = {x.asname: n.module for n in stub if isinstance(n, ast.ImportFrom) for x in n.names}
    assert set(typed) == set(flock_slam.__all__) <= set(dir(flock_slam))
    manual = (package.parents[2] / "docs/python.md").read_text()
    for name, module in typed.items():
        assert getattr(flock_slam, name) is getattr(sys.modules[module], name)
        assert f"`{name}" in manual


def test_an_unknown_name_is_an_import_error():
    with pytest.raises(ImportError):
        from flock_slam import Nothing  # noqa: F401
