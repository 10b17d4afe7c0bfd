"""Named arrays and texts as flat files in a folder, which are mapped into memory rather than read."""

import functools
import json
import os
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from deflate import crc32

from mmr_conversion.compiled.arrays import Array
from mmr_conversion.free_memory import map_file

Kind = TypeVar("Kind")

_MANIFEST = "manifest.json"
_CHECKED_AT_ONCE = 1 << 20


class ArrayFiles:
    """A value is an array of numbers, Arrow's texts with or without a dictionary, or a named tuple of values."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.notes: Any = None  # anything that JSON can hold
        self._files: dict[str, tuple[str, int, int]] = {}  # the dtype, the size and the checksum

    @classmethod
    def open(cls, folder: str) -> "ArrayFiles":
        """Return what `seal` left in a folder. Raise ValueError or OSError if any byte has changed since."""
        files = cls(folder)
        with open(os.path.join(folder, _MANIFEST), "rb") as manifest:
            checksum, _, text = manifest.read().partition(b"\n")
        if checksum != b"%d" % crc32(text):
            raise ValueError("the manifest is damaged")
        files._files, files.notes = json.loads(text)
        for name, (_, size, expected) in files._files.items():
            with open(os.path.join(folder, name), "rb", buffering=0) as file:
                found = _checksum(iter(functools.partial(file.read, _CHECKED_AT_ONCE), b""))
                if (file.tell(), found) != (size, expected):
                    raise ValueError(f"{name} is damaged")
        return files

    @property
    def size(self) -> int:
        """The bytes of all the values."""
        return sum(size for _, size, _ in self._files.values())

    def seal(self) -> None:
        """Write the list of the files, their checksums and the notes."""
        text = json.dumps([self._files, self.notes]).encode()
        with open(os.path.join(self.folder, _MANIFEST), "wb") as manifest:
            manifest.write(b"%d\n%s" % (crc32(text), text))

    def append(self, name: str, value: Any) -> None:
        """Add a value. Arrays of numbers may come in several parts, all of one dtype."""
        if isinstance(value, tuple):
            for field, member in zip(value._fields, value):  # type: ignore[attr-defined]
                self.append(f"{name}.{field}", member)
        elif isinstance(value, pa.DictionaryArray):
            self.append(f"{name}.codes", value.indices.to_numpy().astype(np.min_scalar_type(-len(value.dictionary))))
            self.append(name, value.dictionary)
        elif isinstance(value, pa.StringArray):
            offsets = np.frombuffer(value.buffers()[1], np.int32)[value.offset : value.offset + len(value) + 1]
            self.append(f"{name}.offsets", offsets)
            self.append(f"{name}.letters", np.frombuffer(value.buffers()[2] or b"", np.uint8)[: offsets[-1]])
        else:
            dtype, size, checksum = self._files.get(name, (value.dtype.str, 0, 0))
            content = np.ascontiguousarray(value.astype(dtype, casting="no", copy=False)).view(np.uint8).data
            with open(os.path.join(self.folder, name), "ab") as file:
                file.write(content)
            self._files[name] = dtype, size + len(content), _checksum([content], checksum)

    def read(self, name: str, kind: type[Kind]) -> Kind:
        """Return the value of this name and type. It stays whole if the files are removed."""
        value: Any
        if issubclass(kind, tuple):
            members = kind.__annotations__.items()
            value = kind(*(self.read(f"{name}.{field}".lstrip("."), own) for field, own in members))
        elif kind == pa.DictionaryArray:
            codes = self._mapped(f"{name}.codes")
            value = pa.DictionaryArray.from_arrays(codes, self.read(name, pa.StringArray), safe=False)
        elif kind == pa.StringArray:
            offsets = self._mapped(f"{name}.offsets")
            letters = self._mapped(f"{name}.letters")
            value = pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(letters))
        else:
            value = self._mapped(name)
        return value

    def _mapped(self, name: str) -> Array:
        dtype, size, _ = self._files[name]
        if not size:
            return np.empty(0, dtype)
        with open(os.path.join(self.folder, name), "rb") as file:
            return np.frombuffer(map_file(file), dtype)


def _checksum(parts: Iterable[Any], checksum: int = 0) -> int:
    for part in filter(len, parts):
        checksum = crc32(part, checksum)
    return checksum
