import os
import subprocess
import sys

import pytest

CALLEE = """
from flock_slam.geometry.arrays import kernel
GAIN = {gain}
@kernel
def inner(x):
    return x + {offset}
"""
CALLER = """
from flock_slam.geometry.arrays import kernel
from callee import GAIN, inner
@kernel
def outer(x):
    return GAIN * inner(x)
"""
MAIN = "from caller import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"


@pytest.mark.parametrize(
    ("gain", "offset", "expected"), [(2, 1, "4 1"), (2, 5, "12 0"), (3, 1, "6 0")]
)
def test_a_kernel_is_compiled_again_only_if_another_file_changed_it(
    tmp_path, gain, offset, expected
):
    def run(**values):
        (tmp_path / "callee.py").write_text(CALLEE.format(**values))
        path = os.pathsep.join(sys.path)
        options = {"cwd": tmp_path, "text": True, "env": os.environ | {"PYTHONPATH": path}}
        return subprocess.check_output([sys.executable, "-B", "-c", MAIN], **options).strip()

    (tmp_path / "caller.py").write_text(CALLER)
    assert run(gain=2, offset=1) == "4 0"
    assert run(gain=gain, offset=offset) == expected
