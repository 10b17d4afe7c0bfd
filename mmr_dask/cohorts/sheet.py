"""The sample sheet: a row for each sequencing run, with columns `sample` and `bam`."""

import csv
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from mmr_conversion import storage
from mmr_conversion.errors import DataError, MmrError
from mmr_conversion.table.samples import folder_name
from mmr_dask.formats.text import file_error, line_error, numbered_lines, shown, warn

MAX_ROWS = 1_000_000
_COLUMNS = ("sample", "bam")
_LINES_BEFORE_HEADING = 50
_LOOKUPS_AT_ONCE = 16
_MOST_OTHER_FAULTS = 10


class SheetRun(NamedTuple):
    """One row of the sheet: a sequencing run's file, and the sample that it belongs to."""

    line: int
    sample: str
    path: str
    stamp: str = ""  # changes when the file does


def read_sheet(path: str) -> dict[str, list[SheetRun]]:
    """Return each sample's runs, in the sheet's order. Every row is checked, and every file is looked for."""
    folder = os.getcwd() if storage.is_stream(path) else _folder_of(storage.locate(path))
    rows = [SheetRun(line, sample, bam) for line, sample, bam in _rows(path)]
    if not rows:
        raise file_error(path, "the sheet lists no samples")
    samples: dict[str, list[SheetRun]] = {}
    spellings: dict[str, SheetRun] = {}
    faults = []
    names = {row.sample for row in rows}
    with ThreadPoolExecutor(_LOOKUPS_AT_ONCE) as pool:
        for row, found in zip(rows, pool.map(lambda row: _look_up(folder, row), rows)):
            twin = spellings.setdefault(row.sample.casefold(), row)
            if isinstance(found, str):
                faults.append((row.line, found))
            elif twin.sample != row.sample:
                faults.append(
                    (row.line, f"{shown(row.sample)} differs from line {twin.line}'s sample only in letter case")
                )
            elif row.sample.endswith(".bam") and row.sample.removesuffix(".bam") in names:
                faults.append(
                    (row.line, f"{shown(row.sample)} would share its index's name with the sample without .bam")
                )
            elif any(run.path == found.path for run in samples.get(row.sample, ())):
                faults.append(
                    (row.line, f"{shown(storage.redact(row.path))} is listed twice for sample {shown(row.sample)}")
                )
            else:
                samples.setdefault(row.sample, []).append(found)
    if faults:
        raise _first_fault(path, faults)
    return samples


def _first_fault(path: str, faults: list[tuple[int, str]]) -> DataError:
    """Return an error that gives the cause of the first fault, and the lines of the next few."""
    line, cause = faults[0]
    cause = storage.redact(cause)
    others = [str(number) for number, _ in faults[1:]]
    if len(others) > _MOST_OTHER_FAULTS:
        others[_MOST_OTHER_FAULTS:] = ["..."]
    if others:
        cause += f" (also wrong: line {', '.join(others)})"
    return line_error(path, line, cause)


def _folder_of(path: str) -> str:
    return storage.split(path.partition("?")[0] if storage.is_url(path) else path)[0]


def is_file_name(sample: str) -> bool:
    """Return whether a sample's name can be that of its files."""
    return not re.search(r"[/\\]|::|^\.\.?$", sample)  # fsspec splits a URL at `::`


def _look_up(folder: str, row: SheetRun) -> SheetRun | str:
    """Return the run with its whole path and its stamp, or what is wrong with the row."""
    if not row.sample or not row.path:
        return f"the {'bam' if row.sample else 'sample'} column is empty"
    if not is_file_name(row.sample):
        name = shown(storage.redact(row.sample))
        return f"a sample's name is also a file's, so {name} cannot be one: leave out slashes, :: and lone dots"
    try:
        folder_name(row.sample)
        path = _resolved(folder, row.path)
        if "\\" in path and not storage.exists(path):  # as Windows writes a relative path
            path = _resolved(folder, row.path.replace("\\", "/"))
        if storage.is_folder(path) or storage.is_stream(path):
            raise DataError(f"{path}: this is not a file")
        return row._replace(path=path, stamp=storage.stamp(path))
    except MmrError as error:
        return str(error)


def _resolved(folder: str, path: str) -> str:
    if storage.is_url(path) or os.path.isabs(path):
        return storage.locate(path)
    for part in path.split("/"):  # object stores take dots literally
        if part == ".." and storage.is_url(folder):
            folder = storage.split(folder)[0]
        elif part not in ("", "."):
            folder = storage.join(folder, part)
    if storage.is_url(folder):
        return folder
    return os.path.join(os.path.realpath(os.path.dirname(folder)), os.path.basename(folder))


def _rows(path: str) -> Iterator[tuple[int, str, str]]:
    lines = numbered_lines(path)
    heading_line, separator, names = _heading(path, lines)
    if "strandedness" in names:
        warn(path, "the column strandedness is not used; give --library-type, whose value auto decides for each sample")
    columns = [names.index(name) for name in _COLUMNS]
    reader = csv.reader((line + "\n" for _, line in lines), delimiter=separator, skipinitialspace=separator != "\t")
    number = heading_line + 1
    try:
        for cells in reader:
            cells = [cell.strip().strip("\u200b") for cell in cells]
            filled = [cell for cell in cells if cell]
            sample, bam = (cells[column] if column < len(cells) else "" for column in columns)
            first = filled[0] if filled else ""
            is_comment = first.startswith("#") and (not bam or first[1:2] in ("", " ", "#"))
            if filled and not is_comment and (sample.lower(), bam.lower()) != _COLUMNS:
                if any(cells[len(names) :]):
                    raise line_error(
                        path, number, f"it has more columns than the heading; quote values that hold {separator!r}"
                    )
                if any("\n" in cell and separator in cell.partition("\n")[2] for cell in cells):
                    raise line_error(
                        path, number, "a quoted value runs on into what looks like another row; close its quote"
                    )
                yield number, sample, bam
            number = heading_line + reader.line_num + 1
            if number > MAX_ROWS:
                raise file_error(path, f"a sheet may have {MAX_ROWS:,} lines")
    except csv.Error as error:
        raise line_error(path, number, f"cannot split it into columns: {error}") from None


def _heading(path: str, lines: Iterator[tuple[int, str]]) -> tuple[int, str, list[str]]:
    """Return the heading's line number, separator and names. Titles and blank lines may stand above it."""
    first = ""
    for number, line in lines:
        first = first or line.strip()
        for separator in "\t,;| ":
            cells = next(
                csv.reader([line[:10_000].lstrip("#")], delimiter=separator, skipinitialspace=separator != "\t"), []
            )
            names = [cell.strip().strip("\u200b").lower() for cell in cells]
            if all(name in names for name in _COLUMNS) and (separator != " " or len([n for n in names if n]) == 2):
                if any(names.count(name) > 1 for name in _COLUMNS):
                    raise line_error(path, number, "the heading names the sample or bam column twice")
                return number, separator, names
        if number >= _LINES_BEFORE_HEADING:
            break
    raise line_error(
        path, 1, f"the sheet needs a heading with the columns sample and bam, but starts {shown(storage.redact(first))}"
    )
