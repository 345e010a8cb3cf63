"""Kernels are inner loops that Numba compiles, and caches, when their file is first imported.

Kernels do not check array bounds, so their callers must. They avoid `array.sum()` and similar
methods, because loading the cached code of those methods imports SciPy.

This file relies on private parts of Numba. tests/common/test_compiling.py fails if they change.
"""

import hashlib
import inspect
import logging
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features

Function = Callable[..., Any]

# By default, LLVM uses only half of an AVX-512 register. Using all of it makes draws 25 % faster.
if numba.config.CPU_FEATURES is None and "+avx512f" in (_features := get_host_cpu_features()):
    numba.config.CPU_FEATURES = f"{_features},-prefer-256-bit"


def kernel(*signatures: str, any_order: bool = False) -> Callable[[Function], Function]:
    """In a signature, `T[]` is an array that is only read, and `T[!]` is one that is written.

    With `any_order`, the compiler may reorder sums. The result then depends on the width of the
    processor's vector registers, as PyTorch's results do. The radio's kernels never allow that.
    """
    expanded = [each.replace("[!]", "[::1]") for each in signatures]
    for name in ("float32", "float64", "uint8", "uint32", "int64"):
        expanded = [x.replace(f"{name}[]", f"Array({name}, 1, 'C', True)") for x in expanded]

    fastmath = {"reassoc", "contract"} if any_order else False

    @_jit_enabled()
    def compile_kernel(function: Function) -> Any:
        dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
        try:
            dispatcher._cache = _make_cache(function, dispatcher.targetctx)
        except (RuntimeError, OSError):  # Numba found no writable folder
            _warn_no_cache(_FOLDER_HINT)
        except (AttributeError, ImportError):
            _warn_no_cache(f"Numba {numba.__version__} is too new for it. Upgrade fadelink.")
        for signature in expanded:
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    return compile_kernel


def step(function: Function) -> Function:
    """Compile a part of a kernel. Keep it in the kernel's file, so that the cache sees edits."""
    with _jit_enabled():
        inlined: Function = numba.njit(inline="always", error_model="numpy")(function)
    return inlined


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Compile our kernels even with NUMBA_DISABLE_JIT=1, which still applies to the user's code.

    As plain Python, the kernels would be far too slow, and would round differently.
    """
    numba.config.reload_config()
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


def _make_cache(function: Function, context: Any) -> Any:
    """Numba's cache for this function, with our file format and a quicker way to load."""
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys

    made = FunctionCache(function)
    made._cache_file = _CacheFiles(Path(made.cache_path), function)
    # `load_overload` first imports the whole compiler and SciPy, which takes half a second.
    # Cached code needs only Numba's runtime.
    rtsys.initialize(context)
    made.load_overload = made._load_overload
    save = made.save_overload

    def save_or_warn(signature: object, compiled: object) -> None:
        try:
            save(signature, compiled)
        except OSError:
            _warn_no_cache(_FOLDER_HINT)

    made.save_overload = save_or_warn
    return made


class _CacheFiles:
    """One file for each signature of a kernel: a checksum, and then the machine code.

    The checksum also covers the kernel's source, so a damaged or outdated file is never loaded.
    The kernel is then compiled again, and the file is replaced. Numba's own format has no
    checksum, and its separate index can point to old code after a failed write.
    """

    def __init__(self, folder: Path, function: Function) -> None:
        source = Path(inspect.getfile(function))
        self._folder, self._name = folder, f"{source.stem}.{function.__name__}"
        # Numba compiles global numbers into the code, including those imported from other files.
        numbers = {k: v for k, v in function.__globals__.items() if isinstance(v, int | float)}
        self._source = source.read_bytes() + Path(__file__).read_bytes() + repr(numbers).encode()

    def load(self, key: object) -> Any:
        path = self._path(key)
        with suppress(OSError):
            content = path.read_bytes()
            if content[:32] == self._checksum(path, content[32:]):
                return pickle.loads(content[32:])
        return None

    def save(self, key: object, compiled: object) -> None:
        path, content = self._path(key), numba.core.serialize.dumps(compiled)
        partial = path.with_suffix(f".{secrets.token_hex(8)}")  # other processes may write too
        try:
            partial.write_bytes(self._checksum(path, content) + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        """Numba's `key` holds the signature and the type of processor."""
        identity = repr((key, sys.version, numba.__version__, np.__version__)).encode()
        return self._folder / f"{self._name}-{hashlib.sha256(identity).hexdigest()[:16]}.nbc"

    def _checksum(self, path: Path, content: bytes) -> bytes:
        return hashlib.sha256(self._source + path.name.encode() + content).digest()


_FOLDER_HINT = "Set NUMBA_CACHE_DIR to a writable folder with free space."


@cache
def _warn_no_cache(hint: str) -> None:
    logging.getLogger(__name__).warning(
        "the cache of compiled code cannot be written, so each start is slower. %s", hint
    )
