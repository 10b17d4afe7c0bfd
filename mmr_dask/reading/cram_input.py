"""Opening a CRAM so that its containers can be decoded apart."""

import hashlib
import os
import re

from mmr_conversion import storage
from mmr_conversion.bam import cram
from mmr_conversion.bam.header import Header
from mmr_conversion.bam.reader import BamFile
from mmr_dask.reading.sources import RECORD_BYTES_A_BAM_BYTE
from mmr_dask.runtime.context import Context

_BASES_AT_ONCE = 1 << 23


def open_in_containers(context: Context, path: str, label: str, reference: str | None) -> BamFile | None:
    """Return a CRAM file whose chunks tasks can read, or None if it must be decoded as a whole."""
    if storage.read_range(path, 0, len(cram.MAGIC)) != cram.MAGIC:
        return None
    file = cram.open_cram(path, label, reference)
    assert file.cram is not None
    fasta = reference or _fasta_named_in(file.header)
    # Reads in no order need the whole genome for every container, which htslib would load for each chunk.
    if fasta and file.header.order_field("SO") != "coordinate":
        folder = _store_sequences(context, fasta, file.header)
        if folder is None:
            return None
        file = file._replace(cram=file.cram._replace(reference=None, sequences=folder))
    first = cram.reader_of(file.split(file.source.size)[0]._replace(end=file.header_size + 1))
    inflated = sum(len(batch.content) for batch in first)
    assert first.stop is not None
    size = first.stop.block - file.header_size
    return file._replace(density=max(inflated / RECORD_BYTES_A_BAM_BYTE / size, 1), least_chunk=size)


def _fasta_named_in(header: Header) -> str | None:
    found = re.search(r"^@SQ\b[^\n]*\tUR:(?:file:)?(/[^\t\r\n]*)", header.text, re.MULTILINE)
    return found[1] if found and os.path.isfile(found[1]) else None


def _store_sequences(context: Context, fasta: str, header: Header) -> str | None:
    """Return a folder with each sequence under its MD5, which htslib maps; or None if the header expects others."""
    lines = re.findall(r"^@SQ\b[^\r\n]*", header.text, re.MULTILINE)
    tags = [dict(re.findall(r"\t(SN|M5):([^\t]*)", line)) for line in lines]
    checksums = [(own.get("SN", ""), own.get("M5", "").lower()) for own in tags]
    if not any(checksum for _, checksum in checksums):  # it was written without a reference
        checksums = []
    if storage.is_url(context.scratch.folder):
        return None
    folder = context.scratch.new_path()
    storage.make_folder(folder)
    tasks = 2 * context.engine.slots
    shares = [checksums[first::tasks] for first in range(min(tasks, len(checksums)))]
    return folder if all(context.map("Reading the reference", _store, (fasta, folder), shares)) else None


def _store(shared: tuple[str, str], checksums: list[tuple[str, str]]) -> bool:
    import pysam

    fasta, folder = shared
    try:
        genome = pysam.FastaFile(fasta)
    except (OSError, ValueError):
        return False
    with genome:
        for name, expected in checksums:
            if name not in genome:
                continue
            if not re.fullmatch("[0-9a-f]{32}", expected):
                return False
            digest = hashlib.md5(usedforsecurity=False)
            with storage.writing(storage.join(folder, expected)) as file:
                for start in range(0, genome.get_reference_length(name), _BASES_AT_ONCE):
                    bases = genome.fetch(name, start, start + _BASES_AT_ONCE).encode().upper()
                    digest.update(bases)
                    file.write(bases)
            if digest.hexdigest() != expected:
                return False
    return True
