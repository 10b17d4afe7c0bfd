"""The one way from the files of -a and --repeats to their index."""

import dataclasses
import functools
import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from mmr_conversion import storage
from mmr_conversion.compiled.arrays import Array
from mmr_conversion.compiled.jit import source_fingerprint
from mmr_conversion.free_memory import return_free_memory
from mmr_dask.features import cache
from mmr_dask.features.array_files import ArrayFiles
from mmr_dask.features.index import FeatureIndex, add_lookups, places_by_name
from mmr_dask.features.repeat_copies import Copies
from mmr_dask.features.repeats import read_copies
from mmr_dask.features.transcripts import Transcripts, read_transcripts
from mmr_dask.formats.text import noted_warnings, warn
from mmr_dask.options.naming import Naming

log = logging.getLogger("mmr_dask")

_WORTH_MENTIONING = 10**7  # bytes of text


@dataclasses.dataclass(frozen=True)
class FeatureFiles:
    """The files of genes and of repeats, and their index."""

    annotation: str | None
    repeats: str | None
    index: FeatureIndex
    size: int  # of the index, in bytes
    entry: str | None  # its name in the cache
    ignored: list[dict[str, int]]  # the unused lines of each file, by their type

    def rebuilt(self, facts: Any, change: Callable[[], tuple[Transcripts, Copies, Array, Array]]) -> FeatureIndex:
        """Return the index of changed features, with their contigs' places on the axis. `facts` tell the change."""

        def build(files: ArrayFiles) -> bool:
            transcripts, copies, *places = change()
            files.append("transcripts", transcripts)
            files.append("copies", copies)
            add_lookups(files, *places)
            return True

        entry = self.entry and cache.entry_name(self.entry, facts)
        return cache.cached(entry, build, lambda files: files.read("", FeatureIndex))


def load_features(
    annotation: storage.PathLike | None,
    repeats: storage.PathLike | None = None,
    may_cache: bool = True,
    naming: Naming | None = None,
) -> FeatureFiles:
    """Return the index of one file or both, from the cache if it is there, and give the files' warnings."""
    paths = [None if path is None else storage.locate(path) for path in (annotation, repeats)]
    naming = Naming.of(naming or Naming())
    entry = _entry_of(paths, naming) if may_cache else None
    was_built = False

    def build(files: ArrayFiles) -> bool:
        nonlocal was_built
        was_built = True
        files.notes = [
            _add_file(files, "transcripts", paths[0], functools.partial(read_transcripts, naming), Transcripts.none()),
            _add_file(files, "copies", paths[1], read_copies, Copies.none()),
        ]
        add_lookups(files, *places_by_name(files.read("transcripts", Transcripts), files.read("copies", Copies)))
        return_free_memory()
        return entry is not None and entry == _entry_of(paths, naming)  # a file may have changed meanwhile

    def use(files: ArrayFiles) -> FeatureFiles:
        loaded = FeatureFiles(
            paths[0], paths[1], files.read("", FeatureIndex), files.size, entry, [own for _, own in files.notes]
        )
        for path, (causes, _) in zip(paths, () if was_built else files.notes):
            for cause in causes:
                warn(str(path), cause)
        return loaded

    return cache.cached(entry, build, use)


def _entry_of(paths: list[str | None], naming: Naming) -> str | None:
    fingerprints = ["" if path is None else cache.fingerprint(path) for path in paths]
    if None in fingerprints:
        return None
    return cache.entry_name(fingerprints, naming.as_json(), source_fingerprint(__name__), np.little_endian)


def _add_file(
    files: ArrayFiles, name: str, path: str | None, read: Callable[[str, Counter[str]], Any], otherwise: Any
) -> tuple[list[str], dict[str, int]]:
    """Store the features of a file, which frees their memory, and return its warnings and its unused lines."""
    ignored: Counter[str] = Counter()
    if path is not None and not storage.is_stream(path) and storage.size(path) > _WORTH_MENTIONING:
        log.info("Indexing %s", storage.redact(path))
    with noted_warnings() as causes:
        files.append(name, otherwise if path is None else read(path, ignored))
    return_free_memory()
    return causes, dict(sorted(ignored.items()))
