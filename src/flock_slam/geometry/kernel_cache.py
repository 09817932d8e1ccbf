"""A numba cache that notices changes outside a kernel's own file.

A compiled kernel holds copies of its callees and of the constants that it names. numba looks only
at the kernel's own file, so here all of those enter the key under which it is cached.

Each kernel is compiled under a file lock. So of several processes that start together, one compiles
it, and the others wait and load it.
"""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

COMPILING = "flock_slam:compiling"  # a numba event, with the name of a kernel that is not cached
_RETRY_S = 0.05


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if isinstance(dispatcher, Dispatcher):  # not so under NUMBA_DISABLE_JIT
        kind: Any = _Cache
        cache, unlocked = kind(function), dispatcher.compile

        def compile_alone(signature: Any) -> Any:
            # Locks are taken from caller to callee in every process, so they cannot deadlock.
            with global_compiler_lock, cache.locked():
                return unlocked(signature)

        vars(dispatcher).update(_cache=cache, compile=compile_alone)
    return dispatcher


class _Cache(FunctionCache):
    _is_locked = False  # by this process, whose kernel may call itself

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock if its process dies. Where there are none, it goes without."""
        with ExitStack() as stack:
            if not self._is_locked:
                self._is_locked = True
                stack.callback(setattr, self, "_is_locked", False)
                with suppress(OSError):
                    path = os.path.join(self.cache_path, f"{self._impl.filename_base}.lock")
                    handle = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
                    stack.callback(os.close, handle)
                    _acquire(handle)
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        load: Any = super().load_overload
        if (found := load(sig, target_context)) is None:
            announce: Any = event.start_event
            announce(COMPILING, self._py_func.__name__)
        return found

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        own: Any = super()._index_key
        return (*own(sig, codegen), sha256(b"|".join(_parts(self._py_func, set()))).hexdigest())


def _acquire(handle: int) -> None:
    while True:
        with suppress(BlockingIOError):
            return fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # As a step of the compiler, since that is where `stops` lets a signal take effect.
        with event.trigger_event("numba:run_pass", {"name": "waiting for another process"}):
            time.sleep(_RETRY_S)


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
