"""A numba cache that notices changes outside a kernel's own file.

A compiled kernel holds copies of its callees and of the constants that it names. numba looks only
at the kernel's own file, so here all of those enter the key under which it is cached.
"""

from collections.abc import Callable, Iterator
from hashlib import sha256
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if isinstance(dispatcher, Dispatcher):  # not so under NUMBA_DISABLE_JIT
        cache: Any = _Cache
        vars(dispatcher)["_cache"] = cache(function)
    return dispatcher


class _Cache(FunctionCache):
    def _index_key(self, sig: Any, codegen: Any) -> Any:
        own: Any = super()._index_key
        return (*own(sig, codegen), sha256(b"|".join(_parts(self._py_func, set()))).hexdigest())


def _parts(function: Any, visited: set[Any]) -> Iterator[bytes]:
    """All that a function's machine code is made from."""
    if function not in visited:
        visited.add(function)
        yield from _code_parts(function.__code__, function.__globals__, visited)
        yield from _value_parts(function.__defaults__, (), visited)


def _code_parts(code: CodeType, scope: dict[str, Any], visited: set[Any]) -> Iterator[bytes]:
    yield code.co_code
    yield " ".join(code.co_names).encode()
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_parts(constant, scope, visited)
        else:
            yield from _value_parts(constant, (), visited)
    for name in code.co_names:
        yield from _value_parts(scope.get(name), code.co_names, visited)


def _value_parts(value: Any, names: tuple[str, ...], visited: set[Any]) -> Iterator[bytes]:
    """`names` are those that the code may look up in `value`, if that is a module."""
    if isinstance(value, Dispatcher):
        yield from _parts(value.py_func, visited)
    elif isinstance(value, ModuleType) and value.__name__ != "numpy":
        for name in names:
            yield from _value_parts(vars(value).get(name), (), visited)
    elif isinstance(value, tuple):
        for each in value:
            yield from _value_parts(each, (), visited)
    elif isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, int | float | complex | slice | np.generic):
        yield repr(value).encode()
