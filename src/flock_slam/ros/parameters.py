"""ROS parameters from typed models: one declaration gives the default, the check and the text."""

from array import array
from collections.abc import Sequence
from difflib import get_close_matches
from typing import TypeVar

from pydantic import BaseModel
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from flock_slam.model.depth import DenseSettings
from flock_slam.model.settings import Settings
from flock_slam.ros.mesher.options import MesherOptions
from flock_slam.ros.options import AgentOptions, ServerOptions, validate
from flock_slam.ros.px4.options import Px4Options

_Model = TypeVar("_Model", bound=BaseModel)


def declare(node: Node, defaults: _Model, prefix: str = "") -> _Model:
    """Declare each field of `defaults`, and return it with the user's overrides applied."""
    values = {}
    for name, field in type(defaults).model_fields.items():
        descriptor = ParameterDescriptor(
            description=field.description,
            additional_constraints=", ".join(
                f"{sign} {getattr(rule, bound)}"
                for rule in field.metadata
                for bound, sign in (("gt", ">"), ("ge", ">="), ("le", "<="))
                if hasattr(rule, bound)
            ),
            read_only=True,
            dynamic_typing=True,  # so that 2 serves for 2.0, and one file for a list of them
        )
        value = node.declare_parameter(prefix + name, getattr(defaults, name), descriptor).value
        values[name] = list(value) if isinstance(value, array) else value
    return validate(type(defaults), values, f"parameter {prefix}")


def warn_of_unknown(node: Node, own: Sequence[str] = ()) -> None:
    """ROS ignores a misspelt parameter in silence. One file may serve every kind of node."""
    known = [f"{name}.{field}" for name, section in Settings() for field, _ in section]
    known += [
        *own,
        *AgentOptions.model_fields,
        *ServerOptions.model_fields,
        *Px4Options.model_fields,
    ]
    known += [*MesherOptions.model_fields, *(f"dense.{key}" for key in DenseSettings.model_fields)]
    for name in node._parameter_overrides:
        if name not in known and not node.has_parameter(name):
            nearest = get_close_matches(name, known, n=1, cutoff=0.0)[0]
            node.get_logger().warning(f"parameter {name} is unknown; did you mean {nearest}?")
