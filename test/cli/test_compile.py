import re
from pathlib import Path

import flock_slam
from flock_slam.cli import compile as command

KERNELS = """
from flock_slam.geometry.arrays import kernel
@kernel
def halved(x):
    return x / 2
def warm_up():
    halved(1.0)
"""


def test_it_names_each_kernel_that_it_compiles_and_then_finds_nothing_to_do(
    tmp_path, monkeypatch, capsys
):
    (tmp_path / "tiny.py").write_text(KERNELS)
    monkeypatch.setattr("flock_slam.__path__", [*flock_slam.__path__, str(tmp_path)])
    monkeypatch.setitem(command._WARM_UPS, command.Part.pair, ("tiny:warm_up",))
    for _ in range(2):
        command.compile_kernels([command.Part.pair])
    first, second, third = capsys.readouterr().out.splitlines()
    assert first == "pair: kernel 1, halved" and second.startswith("pair: compiled 1 kernels")
    assert third == "pair: already compiled"


def test_every_warm_up_of_the_package_belongs_to_a_part():
    source = Path(flock_slam.__file__).parent
    found = {
        ".".join(file.relative_to(source).with_suffix("").parts) + f":{name}"
        for file in [*source.rglob("warm_up.py"), source / "ros/agent/forecast.py"]
        for name in re.findall(r"^def (warm_up\w*)\(\)", file.read_text(), re.M)
    }
    assert found == {each for part in command._WARM_UPS.values() for each in part}
