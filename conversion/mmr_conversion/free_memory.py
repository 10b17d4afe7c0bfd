"""Mapping files into memory, and giving the system back what this process holds without need."""

import ctypes
import mmap
import sys
import threading
import weakref
from typing import IO

_mapped: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_listing = threading.Lock()


def map_file(file: IO[bytes]) -> mmap.mmap:
    """Return the content of a file that is not empty, which must not be written to. It outlives the file."""
    # Copy on write, since kernels would be compiled anew for arrays that are marked as read-only.
    pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    with _listing:
        _mapped.add(pages)
    return pages


def return_free_memory() -> None:
    """Give back what the allocators hold unused, and the pages of mapped files, which return when they are read."""
    with _listing:
        for pages in _mapped:
            pages.madvise(mmap.MADV_DONTNEED)
    if arrow_pool := getattr(sys.modules.get("pyarrow"), "default_memory_pool", None):
        arrow_pool().release_unused()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
