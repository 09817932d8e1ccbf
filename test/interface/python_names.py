"""The Python side of a release's interface: listing it, and looking it up in today's code.

A line is `module: NAME...`, `module:Class: ATTRIBUTE...` or `module:function(parameters)`, where
`=` marks a parameter that has a default.
"""

import ast
import inspect
import re
from dataclasses import fields, is_dataclass
from functools import cache, reduce
from importlib import import_module
from pathlib import Path

import flock_slam

SOURCE = Path(flock_slam.__file__).parent

# Modules and packages whose signatures are promised. Of the others, only the names are.
COVERED = """
    api model geometry threads agent.agent server.server server.optimiser store.keeper
    store.map_store store.map_file replay.run report.scores recordings.opening
    recordings.recording recordings.calibration recordings.tum ranging.fusion
    pair.relative.estimator pair.stereo.uav dense.volume

    agent.external pair.relative.views pair.stereo.messages server.culling server.evidence
    server.feedback server.fusion server.global_ba server.mapping
""".split()  # noqa: SIM905  (the second paragraph is what else the docs of 0.1.0 name)
_WITH_SUBMODULES = ("model", "geometry")
_SPECIAL = ("__call__", "__len__", "__iter__", "__getitem__", "__enter__", "__exit__")


def modules():
    """Each module's path under `flock_slam`, with its source."""
    for path in sorted(SOURCE.rglob("*.py")):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        if parts[-1] != "__main__":
            yield ".".join(part for part in parts if part != "__init__") or ".", _tree(path)


def load(module):
    return import_module("flock_slam" if module == "." else f"flock_slam.{module}")


def listing():
    for module, tree in modules():
        names = sorted({*_defined(tree), *getattr(load(module), "__all__", ())})
        yield " ".join([f"{module}:", *names])
        if module in COVERED or module.split(".")[0] in _WITH_SUBMODULES or module == ".":
            for name in names:
                yield from _signatures(f"{module}:{name}", getattr(load(module), name))


def broken(line):
    """How today's code fails what `line` promised, or None."""
    place, bracket, promised = line.partition("(")
    place, _, names = (place, "", "") if bracket else f"{line} ".partition(": ")
    module, _, path = place.partition(":")
    try:
        found = reduce(getattr, filter(None, path.split(".")), load(module))
    except (AttributeError, ModuleNotFoundError) as error:
        return f"{place} is gone: {error}"
    if bracket:
        now = parameters(found)
        renamed = getattr(found.__init__ if inspect.isclass(found) else found, "old_keywords", {})
        old = re.findall(
            r"[^, ]+", re.sub(r"\w+", lambda x: renamed.get(x[0], x[0]), promised[:-1])
        )
        return None if accepts(now, old) else f"{line} is now ({', '.join(now)})"
    attributes = _attributes(found) if path else ()
    gone = [name for name in names.split() if name not in attributes and not hasattr(found, name)]
    return f"{place} has lost {', '.join(gone)}" if gone else None


def parameters(function):
    """As in a `def`, with `name=` for one that has a default."""
    listed = []
    for each in inspect.signature(getattr(function, "py_func", function)).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(text[0] == "*" for text in listed):
            listed.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        listed.append(stars + each.name + "=" * (each.default is not each.empty))
    return listed


def accepts(now, old):
    """Whether every call that `old` took is taken by `now`, with the same meaning."""

    def positional(listed):
        end = next((i for i, each in enumerate(listed) if each[0] == "*"), len(listed))
        return [each.rstrip("=") for each in listed[:end]]

    variadic = any(each[0] == "*" and each[1:2].isalpha() for each in old)
    in_place = positional(now) if variadic else positional(now)[: len(positional(old))]
    kept = all(each in now or f"{each}=" in now for each in old if each != "*")
    required = [each for each in now if each[0] != "*" and not each.endswith("=")]
    return in_place == positional(old) and kept and set(required) <= set(old)


@cache
def _tree(path):
    return ast.parse(Path(path).read_text())


def _defined(tree):
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names = [node.name]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            stored = (x for x in ast.walk(node) if isinstance(getattr(x, "ctx", None), ast.Store))
            in_loops = (x.target for x in ast.walk(node) if isinstance(x, ast.comprehension))
            local = {x for target in in_loops for x in ast.walk(target)}
            names = [x.id for x in stored if isinstance(x, ast.Name) and x not in local]
        else:
            continue
        yield from (name for name in names if not name.startswith("_"))


def _ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("flock_slam")


def _signatures(place, thing):
    if not callable(thing) or not _ours(thing):
        return
    if not inspect.isclass(thing):
        yield f"{place}({', '.join(parameters(thing))})"
        return
    if not issubclass(thing, Exception) and not getattr(thing, "_is_protocol", False):
        yield f"{place}({', '.join(parameters(thing))})"
    members = {name for base in thing.__mro__ if _ours(base) for name in vars(base)}
    members = {name for name in members if name in _SPECIAL or not name.startswith("_")}
    methods = {name for name in members if _ours(getattr(thing, name)) or name in _SPECIAL}
    methods = {name for name in methods if inspect.isroutine(getattr(thing, name))}
    if attributes := sorted((members | _attributes(thing)) - methods - {"model_config"}):
        yield f"{place}: {' '.join(attributes)}"
    for name in sorted(methods):
        yield f"{place}.{name}({', '.join(parameters(getattr(thing, name)))})"


def _attributes(kind):
    """The public fields of a class, and what its methods assign to `self`."""
    names = {each.name for each in fields(kind)} if is_dataclass(kind) else set()
    names |= set(getattr(kind, "model_fields", ()))
    for base in filter(_ours, kind.__mro__):
        for node in _tree(inspect.getfile(base)).body:
            if isinstance(node, ast.ClassDef) and node.name == base.__name__:
                names |= {
                    each.attr
                    for each in ast.walk(node)
                    if isinstance(each, ast.Attribute)
                    and isinstance(each.ctx, ast.Store)
                    and ast.unparse(each.value) == "self"
                }
    return {name for name in names if not name.startswith("_")}
