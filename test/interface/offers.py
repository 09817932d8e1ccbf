"""What a release offers outside Python, as lines of `subject: ITEM...`.

Items may be added to a line, but for the subjects in `FIXED`, which travel by position.
"""

import ast
import inspect
import runpy
import sys
from collections import defaultdict
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from types import SimpleNamespace
from unittest.mock import MagicMock, patch

import typer
from interface.python_names import SOURCE, load, modules
from pydantic import BaseModel

from flock_slam.cli.main import app
from flock_slam.model.wire import PROTOCOL_VERSION, Message, layouts

CHECKOUT = SOURCE.parents[1]
FIXED = ("wire ", "message ")
_LAUNCH = [
    "launch",
    "launch.actions",
    "launch.event_handlers",
    "launch.events",
    "launch.events.process",
    "launch_ros",
    "launch_ros.actions",
]
# The calls that open a topic or a service, and where its type stands among their arguments.
_OPENERS = {"Outlet": ("publishes", 1), "subscribe": ("subscribes", 0)}
_OPENERS["create_service"] = ("serves", 0)


def with_launch():
    """A context in which launch files can be read: ROS's `launch` has no wheel."""
    stack = ExitStack()
    if find_spec("launch_ros") is None:
        for name in _LAUNCH:
            sys.modules[name] = MagicMock()
            stack.callback(sys.modules.pop, name)
        stack.callback(sys.modules.pop, "flock_slam.ros.launching", None)
    return stack


def commands(command=None, path="flock-slam"):
    """A flag that takes a value ends in `=`, and `!` marks what must be given."""
    command = command or typer.main.get_command(app)
    items, arguments = [], [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        if each in arguments:
            items.append(f"argument{arguments.index(each) + 1}" + "!" * each.required)
            items += [f"argument{arguments.index(each) + 1}..."] * (each.nargs == -1)
        else:
            marks = "=" * (not each.is_flag) + "!" * each.required
            items += [flag + marks for flag in (*each.opts, *each.secondary_opts)]
            items += [f"{each.opts[0]}..."] * each.multiple
    yield f"command {path}", items
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


def _classes(base):
    for module, _ in modules():
        with suppress(ImportError):  # of ROS
            load(module)
    found = [base]
    for each in found:
        found += each.__subclasses__()
    return {x.__name__: x for x in found[1:] if x.__module__.startswith("flock_slam")}


def settings():
    """The keys of settings, scenario and team files, and ROS parameters, with default names."""
    keys = defaultdict(list)
    for name, model in sorted(_classes(BaseModel).items()):
        for key, field in model.model_fields.items():
            key = field.alias or key
            keys[name] += [key + "!" * field.is_required()]
            if key.endswith(("_topic", "_frame")) and field.default and not field.is_required():
                keys[name] += [f"{key}={field.default}"]
    return ((f"keys {name}", items) for name, items in keys.items())


def wire():
    for name, kind in sorted(_classes(Message).items()):
        items = [
            f"{field}:{'text' if each.dtype is None else each.dtype.str}"
            + "".join(f"[{size}]" for size in each.shape)
            for field, each in layouts(kind).items()
        ]
        yield f"wire {name}", [f"version={PROTOCOL_VERSION}", f"kind={kind.kind}", *items]


def messages():
    for path in sorted((CHECKOUT / "msg").glob("*/*")):
        if path.suffix in (".msg", ".srv"):
            rows = (line.partition("#")[0].split() for line in path.read_text().splitlines())
            yield f"message {path.name}", [":".join(reversed(row)) for row in rows if row]


def launch_arguments():
    def declared(name, default_value, description):
        items.append(name + "!" * (default_value is None))

    for path in sorted((CHECKOUT / "launch").glob("*.launch.py")):
        items = []
        with patch.object(load("ros.launching"), "DeclareLaunchArgument", declared):
            runpy.run_path(path)["generate_launch_description"]()
        yield f"launch {path.name}", items
    yield "executables", sorted(path.name for path in (CHECKOUT / "scripts").iterdir())
    shipped = (path for path in (CHECKOUT / "config").rglob("*") if path.is_file())
    yield "config", sorted(str(path.relative_to(CHECKOUT / "config")) for path in shipped)


def topics():
    """Names that are fixed in the source. The others are parameters, which `settings` lists."""
    found = defaultdict(set)
    for module, tree in modules():
        if module.startswith("ros."):
            scope = {**vars(load(module)), "name": "NAME", "self": SimpleNamespace(_name="NAME")}
            for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
                if opener := _OPENERS.get(ast.unparse(call.func).rpartition(".")[2]):
                    with suppress(NameError, AttributeError, ValueError):
                        kind, topic = map(ast.unparse, call.args[opener[1] :][:2])
                        kind = kind.removeprefix("ros_type(").strip(")")
                        kind = getattr(scope.get(kind), "__name__", kind)
                        found[opener[0]].add(f"{eval(topic, scope)}:{kind}")
            found["names"] |= set(_topic_names(load(module)))
    return ((f"topics {subject}", sorted(items)) for subject, items in sorted(found.items()))


def _topic_names(module):
    for name, value in vars(module).items():
        if name.endswith("_TOPIC"):
            yield value
        elif name.endswith("_topic") and inspect.isfunction(value):
            wanted = inspect.signature(value).parameters.values()
            yield value(*(1 if each.annotation is int else "NAME" for each in wanted))


def broken(subject, promised, now):
    """How the items that are there `now` fail those `promised`, or None."""
    if now is None:
        return f"{subject} is gone"
    if subject.startswith(FIXED):
        return None if now == promised else f"{subject} has changed; add a new kind of message"
    gone = [each for each in promised if each not in now and each.rstrip("!") not in now]
    needed = [each for each in now if each.endswith("!") and each not in promised]
    faults = [f"has lost {each}" for each in gone] + [f"now needs {each[:-1]}" for each in needed]
    return f"{subject} {', '.join(faults)}" if faults else None


WITHOUT_ROS = (commands, wire, messages, launch_arguments)
WITH_ROS = (settings, topics)
