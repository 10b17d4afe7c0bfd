"""A sample's manifest, which lists its files and keeps what the rows do not."""

import dataclasses
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from mmr_conversion import storage
from mmr_conversion.bam.header import Header
from mmr_conversion.errors import DataError
from mmr_conversion.table.samples import MANIFEST, sample_folder

FORMAT_VERSION = 1
# Parquet's readers refuse a footer with 100 MB in one text. A manifest near that size lies before the footer instead.
_LARGEST_IN_FOOTER = 90 * 10**6
_VERSION_WITH_BODY = 2
_MAGIC_BYTES = 4
FIXED_ENDING = "-unique.parquet"
_METADATA_KEY = b"mmr_dask"
_CHECKSUM_KEY = b"mmr_dask_crc32"


class TableFile(NamedTuple):
    """The manifest's entry for one Parquet file."""

    path: str  # within the sample's folder
    bin: int
    rows: int
    record_bytes: int
    start: int  # with `end`, the genome positions that its alignments reach over
    end: int
    checksum: int  # CRC-32 of the whole file

    @property
    def is_fixed(self) -> bool:
        """Whether it has only reads that have no other place, and so stays as it is when the sample is resolved."""
        return self.path.endswith(FIXED_ENDING)


class SplitPoint(NamedTuple):
    """A record of the input, by which the way back to a BAM is divided."""

    record_id: int
    sort_key: int
    bytes_before: int


class StoredResults(NamedTuple):
    """What resolving must recall of a sample, to export it or to resolve it again."""

    header_text: str
    first_hit: int  # what HI starts at
    stats: dict[str, Any]
    run_starts: list[int]  # the first `record_id` of each sequencing run, if there are several
    simple_reads: dict[str, Any] | None = None  # what stands for the reads of the fixed files

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> "StoredResults":
        """Return the results that a manifest holds under these keys."""
        return cls(
            keys["header_text"], keys["first_hit"], keys["stats"], keys.get("run_starts", []), keys.get("simple_reads")
        )

    def as_json(self) -> dict[str, Any]:
        """Return the keys to store."""
        optional = ("run_starts", "simple_reads")
        return {name: value for name, value in self._asdict().items() if value or name not in optional}


@dataclasses.dataclass(frozen=True)
class Manifest:
    """All that is known of one sample of a table without reading its rows."""

    sample: str
    header: Header
    bin_size: int
    records: int
    coordinate_sorted: bool
    tag_columns: dict[str, str]
    files: list[TableFile]
    split_points: list[SplitPoint]  # stored as `landmarks`
    results: StoredResults | None = None
    attached: list[str] = dataclasses.field(default_factory=list)  # the files of attachments, which have no rows

    @property
    def paths(self) -> set[str]:
        """Return all the sample's files but the manifest itself."""
        return {*(file.path for file in self.files), *self.attached}

    @property
    def output_header(self) -> Header:
        """Return the header of the rows as they are now: the input's, or the one that resolving wrote."""
        if self.results is None:
            return self.header
        return dataclasses.replace(self.header, text=self.results.header_text)


@contextmanager
def open_parquet(path: str, checksum: int | None = None) -> Iterator[Any]:
    """Yield the Parquet file at `path`, checked against `checksum` if given, and turn damage into a DataError."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    with storage.open_file(path, read_ahead=False) as file:
        try:
            content = None if checksum is None else file.read()
            if content is not None and zlib.crc32(content) != checksum:
                raise OSError("it fails the checksum in the manifest")
            source = file if content is None else pa.BufferReader(content)
            yield pq.ParquetFile(
                source, page_checksum_verification=content is None, thrift_string_size_limit=(1 << 31) - 1
            )
        except (pa.ArrowException, OSError, UnicodeError) as error:
            cause = " ".join(str(error).split())
            raise DataError(storage.redact(f"{path}: damaged Parquet file: {cause}")) from None


def read_manifest(table: str, sample: str) -> Manifest:
    """Return the manifest of one sample of a table, after checking its format version and checksum."""
    path = storage.join(sample_folder(table, sample), MANIFEST)
    with open_parquet(path) as file:
        metadata = file.metadata.metadata or {}
    try:
        text = metadata[_METADATA_KEY]
        fields = json.loads(text)
        version = fields["format_version"]
        if version == _VERSION_WITH_BODY and "body_bytes" in fields:
            text = zlib.decompress(storage.read_range(path, _MAGIC_BYTES, _MAGIC_BYTES + fields["body_bytes"]))
            fields = json.loads(text)
        elif version != FORMAT_VERSION:
            cause = f"the table has format version {version}, which this release does not read: upgrade mmr-dask"
            raise DataError(storage.redact(f"{path}: {cause}"))
        if zlib.crc32(text) != int(metadata[_CHECKSUM_KEY]):
            raise DataError(storage.redact(f"{path}: damaged manifest: it fails its checksum"))
        header = fields["header"]
        return Manifest(
            sample=sample,  # the folder may have been renamed
            header=Header(header["text"], tuple(header["names"]), tuple(header["lengths"])),
            bin_size=fields["bin_size"],
            records=fields["records"],
            coordinate_sorted=fields["coordinate_sorted"],
            tag_columns=fields["tag_columns"],
            files=[TableFile(**file) for file in fields["files"]],
            split_points=[SplitPoint(*point) for point in fields["landmarks"]],
            results=StoredResults.from_json(fields["results"]) if fields["results"] else None,
            attached=fields.get("attached", []),
        )
    except (KeyError, TypeError, ValueError, AttributeError, zlib.error) as error:
        raise DataError(storage.redact(f"{path}: damaged manifest: {type(error).__name__}: {error}")) from None


def write_manifest(folder: str, manifest: Manifest) -> None:
    """Write a manifest into a sample's folder, as the metadata of a Parquet file with no rows."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    from mmr_conversion.table.schema import table_schema

    header = manifest.header
    fields = {
        "format_version": FORMAT_VERSION,
        "sample": manifest.sample,
        "header": {"text": header.text, "names": header.names, "lengths": header.lengths},
        "bin_size": manifest.bin_size,
        "records": manifest.records,
        "coordinate_sorted": manifest.coordinate_sorted,
        "tag_columns": manifest.tag_columns,
        "files": [file._asdict() for file in manifest.files],
        "landmarks": manifest.split_points,
        "results": manifest.results.as_json() if manifest.results else None,
        "attached": manifest.attached,
    }
    path = storage.join(folder, MANIFEST)
    storage.make_folder(storage.split(path)[0])
    schema = table_schema(manifest.tag_columns)
    text = json.dumps(fields).encode()
    checksum = str(zlib.crc32(text))
    body = b""
    if len(text) > _LARGEST_IN_FOOTER:
        body = zlib.compress(text, 1)
        text = json.dumps({"format_version": _VERSION_WITH_BODY, "body_bytes": len(body)}).encode()
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, schema, store_schema=False) as writer:
        writer.add_key_value_metadata({_METADATA_KEY: text, _CHECKSUM_KEY: checksum})
    content = sink.getvalue().to_pybytes()
    pq.read_metadata(pa.BufferReader(content))  # what other readers would refuse must not replace a good sample
    storage.write_bytes(path, content[:_MAGIC_BYTES] + body + content[_MAGIC_BYTES:])
