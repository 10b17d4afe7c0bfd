"""Making and reading small files with pysam, which shares no code with the product, and running the real command."""

import contextlib
import gzip
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pysam
import pytest

SAVED_FORMS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").rstrip().encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}
PROGRAMS = Path(sys.executable).parent


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"{', '.join(missing)} not installed")


def run(*arguments, program="mmr-dask", **options):
    options = {"text": True, "capture_output": True, "timeout": 300} | options
    return subprocess.run([PROGRAMS / program, *map(str, arguments)], **options)


def header_text(contigs, first_line="@HD\tVN:1.6\n"):
    return first_line + "".join(f"@SQ\tSN:{name}\tLN:{length}\n" for name, length in contigs.items())


def write_bam(path, lines, contigs=None, header=None):
    """`lines` are SAM records; spaces in a line with no tab stand for tabs."""
    header = pysam.AlignmentHeader.from_text(header or header_text(contigs or {"one": 100_000, "two": 100_000}))
    with pysam.AlignmentFile(str(path), "wb", header=header) as bam:
        for line in lines:
            bam.write(pysam.AlignedSegment.fromstring(line if "\t" in line else "\t".join(line.split()), header))
    return path


def features_of(header, annotation=None, repeats=None):
    from mmr_dask.features.fitting import Features
    from mmr_dask.features.loading import load_features

    return Features.of(load_features(annotation, repeats, may_cache=False), header)


def read_records(path, **options):
    with pysam.AlignmentFile(str(path), check_sq=False, **options) as file:
        return list(file.fetch(until_eof=True))


def read_lines(path, **options):
    return [record.to_string() for record in read_records(path, **options)]


def read_header(path):
    with pysam.AlignmentFile(str(path), check_sq=False) as file:
        return str(file.header)


def choices_in(path):
    """Where the primary record of each read and mate lies."""
    primaries = [record for record in read_records(path) if not record.flag & 0x900]
    return {(r.query_name, r.flag & 0xC0): (r.reference_name, r.reference_start, r.cigarstring) for r in primaries}


def files_under(folder):
    """The content of each file, hidden ones too, by its path from the folder."""
    paths = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def hidden_under(folder):
    return list(Path(folder).rglob(".*"))


def cohort_results(folder):
    """What `batch` wrote, without what differs from run to run: the records of each BAM, and the table's rows."""
    import pyarrow.parquet as pq

    bams = {path.name: read_lines(path) for path in Path(folder, "bam").glob("*.bam")}
    rows = {}
    for path in Path(folder, "table").glob("sample=*/*/part-*.parquet"):
        part = pq.ParquetFile(path).read(["record_id", "qname", "flag", "rname", "pos", "selected"]).to_pydict()
        rows.setdefault(path.parent.parent.name, []).extend(zip(*part.values()))
    assert bams and len(rows) == len(bams)
    return bams, {sample: sorted(found) for sample, found in rows.items()}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def background(program, *arguments, **options):
    """A process that ends with the block at the latest."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen([PROGRAMS / program, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def dask_process(folder, *arguments, **options):
    """`dask scheduler` or `dask worker`, on loopback."""
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if arguments[0] == "worker":
        local += ["--nthreads", "1", "--no-nanny", "--local-directory", folder]
    calm = {"DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s", "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
    options["env"] = (options.get("env") or os.environ) | calm  # idle processes otherwise keep a core busy
    return background("dask", *arguments, *local, cwd=folder, **options)


@contextlib.contextmanager
def dask_cluster(folder, workers=2, env=None):
    """A real `dask scheduler` and `dask worker`s on loopback. Gives the address and the workers' processes."""
    import distributed

    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask_process(folder, "scheduler", "--port", port, env=env))
        processes = [stack.enter_context(dask_process(folder, "worker", address, env=env)) for _ in range(workers)]
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(workers, 120)
        yield address, processes


@contextlib.contextmanager
def s3_server():
    """moto on loopback. Within the block, this process and its children know no other S3 and no real credentials."""
    import fsspec
    import s3fs

    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "FSSPEC_S3_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy-hush-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-hush-key",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        with background("moto_server", "-H", "127.0.0.1", "-p", port):
            wait_until(lambda: is_listening(port))
            yield s3fs.S3FileSystem(use_listings_cache=False)
