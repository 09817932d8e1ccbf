"""A program written against a release keeps working in every later one.

If this fails, put back what went. A module or name that has moved needs a row in aliases.py, and a
new argument or field goes last, with a default.
"""

from importlib.util import find_spec

import pytest
from interface import offers, python_names, record, results

RELEASES = {path.stem: record.read(path) for path in sorted(record.FOLDER.glob("*.txt"))}
HAS_ROS = find_spec("rclpy") and find_spec("flock_slam_msgs")


@pytest.fixture(autouse=True, scope="module")
def _launch():
    with offers.with_launch():
        yield


def promised(section):
    assert RELEASES
    return list(dict.fromkeys(line for each in RELEASES.values() for line in each[section]))


def assert_kept(section, found):
    now, lines = dict(found), (f"{line} ".partition(": ") for line in promised(section))
    faults = [offers.broken(name, items.split(), now.get(name)) for name, _, items in lines]
    assert not any(faults), "\n".join(filter(None, faults))


@pytest.mark.parametrize("of_ros", [False, True])
def test_python_names_and_signatures_are_kept(of_ros, unavailable):
    if of_ros and not HAS_ROS:
        unavailable("ROS 2 is not installed")
    lines = [line for line in promised("python") if line.startswith("ros.") == of_ros]
    faults = list(filter(None, map(python_names.broken, lines)))
    assert lines and not faults, "\n".join(faults)


@pytest.mark.parametrize("listing", [*offers.WITHOUT_ROS, *offers.WITH_ROS])
def test_commands_settings_messages_and_topics_are_kept(listing, unavailable):
    if listing in offers.WITH_ROS and not HAS_ROS:
        unavailable("ROS 2 is not installed")
    assert_kept(listing.__name__, listing())


def test_result_files_and_their_keys_are_kept(tmp_path):
    assert_kept("results", results.listing(tmp_path))


@pytest.mark.parametrize(
    ("now", "passes"),
    [
        ("a, b=, *, c=", True),
        ("a=, b=, d=, c=, *, e=", True),
        ("b=, a=, *, c=", False),
        ("a, d=, b=, *, c=", False),
        ("a, b, *, c=", False),
        ("a, *, b=, c=", False),
        ("a, b=", False),
        ("a, b=, *, c=, d", False),
    ],
)
def test_a_signature_may_only_grow(now, passes):
    assert python_names.accepts(now.split(", "), ["a", "b=", "*", "c="]) == passes


@pytest.mark.parametrize(
    "line",
    [
        "agent.nowhere:",
        "agent.agent: Agent Nobody",
        "agent.agent:Agent: name nothing",
        "agent.agent:Agent.fly(self)",
        "agent.agent:Agent.process(self, image)",
    ],
)
def test_what_is_not_there_is_missed(line):
    assert python_names.broken(line)


def test_a_line_may_only_grow_and_a_message_not_at_all():
    assert not offers.broken("command x", ["--a=!"], ["--b", "--a="])
    assert offers.broken("command x", ["--a="], ["--a"])
    assert offers.broken("command x", ["--a="], ["--a=", "--b=!"])
    assert offers.broken("wire X", ["a:<f4"], ["a:<f4", "b:<f4"])
