"""How kernels are compiled and cached. Numba's caching trouble is handled here and in cache_lock.py."""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from mmr_conversion.compiled.cache_lock import CacheLock

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("mmr_conversion")
cache_lock = CacheLock()

# Kernels never allocate. Without Numba's runtime, passing an array costs no atomic reference count.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_FIRST_DEFINITION = re.compile(rb"\n\n\n(?=def |class |@)")
_OWN_PACKAGES = ("mmr_conversion", "mmr_dask")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    root = cache_root()
    folder = root and os.path.join(root, source_fingerprint(function.__module__))
    cache = folder and _cache_of(function, folder)
    if cache:
        dispatcher._cache = cache
    compile_now = dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        with global_compiler_lock, cache_lock.held(folder) as is_held:
            if cache and not is_held:
                cache.disable()
            with event.install_listener("numba:compile", _CompileNotice()):
                return compile_now(signature)

    dispatcher.compile = compile_alone
    return cast(Function, dispatcher)


def _cache_of(function: Callable[..., Any], folder: str) -> Any:
    """Return a cache in this folder, or None if Numba's private classes are no longer as they were."""
    users_setting = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder
    try:
        cache = importlib.import_module("numba.core.caching").FunctionCache(function)
        # The usual way first sets up the compiler, which would be a fifth of a command's start.
        cache.load_overload = cache._load_overload
        cache.save_overload = functools.partial(_save_if_room, cache.save_overload)
        return cache
    except (ImportError, AttributeError, TypeError):
        return None
    finally:
        numba.config.CACHE_DIR = users_setting


def _save_if_room(save: Callable[..., None], *arguments: Any) -> None:
    try:
        save(*arguments)
    except OSError as error:
        _warn_of_cache(error.strerror)


@functools.cache
def _warn_of_cache(cause: str | None) -> None:
    log.warning("%s: cannot keep the machine code: %s; set NUMBA_CACHE_DIR to another folder", cache_root(), cause)


def inner_kernel(function: Function) -> Function:
    """Compile a function that only kernels and other inner kernels may call."""
    return _compile_inner(function, is_inlined=False)


def inlined_kernel(function: Function) -> Function:
    """Compile an inner kernel into each of its callers. A call copies every field of every array that it passes."""
    return _compile_inner(function, is_inlined=True)


def _compile_inner(function: Function, is_inlined: bool) -> Function:
    dispatcher = numba.njit(no_cpython_wrapper=True, forceinline=is_inlined, **_OPTIONS)(function)
    find_template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, named: find_template(tuple(map(_widened, types)), named)
    return cast(Function, dispatcher)


def _widened(kind: Any) -> Any:
    """Return the type to compile for. Numba would otherwise compile again for each constant and width of integer."""
    return numba.int64 if isinstance(kind, numba.types.Integer) else numba.types.unliteral(kind)


class _CompileNotice(event.Listener):
    given = False

    def on_start(self, _: Any) -> None:
        """Tell the user, once, why the start is slow."""
        if not _CompileNotice.given:
            _CompileNotice.given = True
            kept = "later runs start at once" if cache_root() else "set NUMBA_CACHE_DIR to a writable folder to keep it"
            log.info("Compiling machine code for this computer; %s", kept)

    def on_end(self, _: Any) -> None:
        """Do nothing; Numba requires this method."""


@functools.cache
def cache_root() -> str | None:
    """Return the folder that keeps the machine code, or None if there is none that this user may write."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    choices = [os.path.join(base, "mmr-dask") for base in (os.environ.get("NUMBA_CACHE_DIR"), home) if base]
    for root in (*choices, os.path.join(tempfile.gettempdir(), f"mmr-dask-{os.getuid()}")):
        with contextlib.suppress(OSError):
            os.makedirs(root, mode=0o700, exist_ok=True)
            # The cache is code, so another user's folder is no place for it.
            if os.stat(root).st_uid == os.getuid() and os.access(root, os.W_OK):
                return root
    return None


@functools.cache
def source_fingerprint(module: str) -> str:
    """Return a hash of a module's source and all that it imports from us.

    Numba itself misses a changed callee in another file.
    """
    seen = {module}
    waiting = [module]
    while waiting:
        found = _own_imports(waiting.pop()) - seen
        seen |= found
        waiting += found
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for name in sorted(seen):
        digest.update(_source(name))
    return digest.hexdigest()[:16]


@functools.cache
def _own_imports(module: str) -> frozenset[str]:
    """Return the names of our modules that this one imports."""
    source = _source(module)
    try:
        # Imports come before the first definition, and parsing the rest would slow every start.
        tree = ast.parse(_FIRST_DEFINITION.split(source, 1)[0])
    except SyntaxError:
        tree = ast.parse(source)
    names = set()
    for node in tree.body:
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), sys.modules[module].__package__)
            names |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    packages = (*_OWN_PACKAGES, module.partition(".")[0])
    # A package's own __init__ may import the whole product, and holds nothing that a kernel uses.
    modules = {name for name in names if name in sys.modules and not hasattr(sys.modules[name], "__path__")}
    return frozenset(name for name in modules if name.partition(".")[0] in packages)


@functools.cache
def _source(module: str) -> bytes:
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).read_bytes() if path else b""
