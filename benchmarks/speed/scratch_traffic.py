"""The bytes that `resolve -b` writes to and reads from scratch files on a cluster, for each record of its input.

    python -m benchmarks.speed.scratch_traffic IN.bam [IN.bam ...]

The cluster's two workers run in this process, so that their files can be counted.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import distributed

import mmr_dask
from benchmarks.measuring import print_table
from mmr_conversion import storage
from mmr_dask.resolver import halo_exchange
from mmr_dask.runtime.scratch import Scratch

SETTINGS = {"no preset": {}, "--preset rna": {"preset": "rna"}}


class Traffic(NamedTuple):
    """`written` and `elements` are by the name of the array."""

    written: Counter[str]
    elements: Counter[str]
    read: list[int]


def measure_traffic(bam: Path, **options) -> tuple[dict, Traffic]:
    traffic = Traffic(Counter(), Counter(), [])
    handles = []
    put = Scratch.put
    read_into = storage.read_into

    def counted_put(scratch: Scratch, *arguments, **named):
        handle = put(scratch, *arguments, **named)
        handles.append(handle)
        return handle

    def counted_read(ranges, buffers) -> None:
        traffic.read.append(sum(end - start for _, start, end in ranges))
        read_into(ranges, buffers)

    with (
        tempfile.TemporaryDirectory(dir=bam.parent) as folder,
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
        ) as cluster,
        mock.patch.object(Scratch, "put", counted_put),
        mock.patch.object(storage, "read_into", counted_read),
        # As in a large sample, the halos must travel too.
        mock.patch.object(halo_exchange, "_FITS_ONE_TASK", 0),
    ):
        output = Path(folder) / "out.bam"
        stats = mmr_dask.resolve(bam, output, best_only=True, scheduler=cluster.scheduler_address, **options)
    for handle in handles:
        for name, section in handle.sections.items():
            traffic.written[name] += int(section.frame_offsets[-1])
            traffic.elements[name] += section.length
    return stats, traffic


def main() -> None:
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    rows = []
    for bam in map(Path, sys.argv[1:]):
        for label, options in SETTINGS.items():
            stats, traffic = measure_traffic(bam.resolve(), **options)
            totals = (bam.stat().st_size, traffic.written.total(), sum(traffic.read))
            records = stats["counts"]["records"]
            largest = ", ".join(f"{name} {size / records:.0f}" for name, size in traffic.written.most_common(5))
            rows.append([bam.stem, label, *(f"{total / records:.0f}" for total in totals), largest])
    print_table(["bytes a record", "options", "in the BAM", "written", "read", "largest arrays"], rows)


if __name__ == "__main__":
    main()
