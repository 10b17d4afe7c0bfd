"""S3 and HTTP behind a proxy that spoils requests. moto serves as the web server too."""

import base64
import itertools
import os
import time
import traceback
import urllib.parse

import fsspec
import fsspec.asyn
import pysam
import pytest

import mmr_dask
from benchmarks.cluster.faulty_proxy import (
    CUT,
    LOSE,
    Answer,
    failed_bulk_delete,
    faulty_proxy,
    is_bulk_delete,
    s3_error,
)
from mmr_conversion import storage
from mmr_conversion.errors import DataError
from mmr_conversion.remote import retries
from mmr_conversion.remote.s3 import S3System
from mmr_conversion.remote.web import WebSystem
from mmr_conversion.table.manifest import open_parquet
from mmr_dask.outputs import leases, locks
from support import free_port, read_lines, write_bam

CONTENT = bytes(range(256)) * 40
DENIED = s3_error(403, "AccessDenied", "Access Denied")
UNAVAILABLE = s3_error(503, "ServiceUnavailable", "Try later.")
PASSING = {"500": Answer(500), "503": UNAVAILABLE, "429": Answer(429), "lose": LOSE, "cut": CUT}


@pytest.fixture(scope="module")
def running_proxy(s3):
    with faulty_proxy(urllib.parse.urlsplit(s3.endpoint_url).port) as proxy:
        yield proxy


@pytest.fixture
def proxy(running_proxy, monkeypatch):
    """The product reaches S3 through this, and the fixture `s3` reaches it directly."""
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": running_proxy.url})
    monkeypatch.setattr(retries, "PAUSE_SECONDS", (0,) * len(retries.PAUSE_SECONDS))
    running_proxy.rule = lambda _: None
    return running_proxy


@pytest.fixture
def new_clients():
    """For a test of settings that a client reads once."""
    for system in (S3System, WebSystem):
        system.clear_instance_cache()
    yield
    for system in (S3System, WebSystem):
        system.clear_instance_cache()


@pytest.fixture(params=["s3", "http"])
def url(request, s3, bucket, proxy):
    s3.pipe_file(f"{bucket}/file", CONTENT, ACL="public-read")
    return f"{bucket}/file" if request.param == "s3" else f"{proxy.url}/{bucket.removeprefix('s3://')}/file"


def in_turn(*faults):
    turns = itertools.cycle(faults)
    return lambda _: next(turns)


def forbid_deleting(request):
    if is_bulk_delete(request):
        return failed_bulk_delete("AccessDenied", "Access Denied")
    return DENIED if request.method == "DELETE" else None


def failure_of(function, *arguments):
    with pytest.raises(DataError) as caught:
        function(*arguments)
    assert "hush" not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


@pytest.mark.parametrize("fault", PASSING)
def test_reading_outlasts_passing_faults(url, proxy, fault):
    proxy.rule = in_turn(PASSING[fault], PASSING[fault], None)
    assert storage.exists(url) and not storage.exists(url + "s")
    assert storage.size(url) == len(CONTENT)
    assert storage.read_range(url, 300, 900) == CONTENT[300:900]
    assert storage.read_bytes(url) == CONTENT
    target = bytearray(20)
    storage.read_into([(url, 10, 30)], [memoryview(target)])
    assert target == CONTENT[10:30]


@pytest.mark.parametrize("fault", ["503", "lose"])
def test_writing_outlasts_passing_faults(s3, bucket, proxy, fault):
    proxy.rule = in_turn(PASSING[fault], None)
    with locks.lock_output(f"{bucket}/out", "file", "file") as folder:
        storage.write_bytes(f"{folder}/staged", CONTENT)
        storage.move(f"{folder}/staged", f"{bucket}/out/file")
    assert storage.list_files(f"{bucket}/out") == {"file": len(CONTENT)}
    assert s3.cat_file(f"{bucket}/out/file") == CONTENT


def test_a_web_file_of_unknown_size_is_streamed(proxy):
    proxy.rule = in_turn(Answer(405), Answer(200), Answer(503), Answer(200, b"sample,bam\n"))
    assert storage.read_bytes(f"{proxy.url}/sheet.csv") == b"sample,bam\n"


def test_a_long_outage_is_waited_for_once(url, proxy):
    storage.size(url)
    proxy.rule = in_turn(*[UNAVAILABLE] * len(retries.PAUSE_SECONDS), None)
    assert storage.read_range(url, 0, 5) == CONTENT[:5]
    seen = []
    proxy.rule = lambda request: seen.append(request) or UNAVAILABLE
    cause = "the store answered ServiceUnavailable (Try later)"
    if url.startswith("http"):
        cause = "the server answered HTTP 503 Service Unavailable"
    assert failure_of(storage.read_range, url, 0, 5) == f"{url}: cannot read: {cause}; tried 11 times"
    assert failure_of(storage.read_range, url, 0, 5) == f"{url}: cannot read: {cause}; tried 5 times"
    assert len(seen) == 11 + 5


@pytest.mark.parametrize("read", [storage.size, storage.exists, storage.read_bytes, storage.stamp])
def test_a_refusal_is_no_missing_file(url, proxy, read):
    proxy.rule = lambda _: DENIED
    message = failure_of(read, url)
    assert message.startswith(f"{url}: cannot read: ") and "answered HTTP 403" in message and "tried" not in message


def test_what_is_missing_is_named(url):
    assert failure_of(storage.size, url + "s") == f"{url}s: cannot read: No such file or directory"
    assert failure_of(storage.size, "s3://nowhere/a") == "s3://nowhere/a: cannot read: the bucket does not exist"


def test_a_refused_connection_is_named(proxy, monkeypatch):
    host = f"127.0.0.1:{free_port()}"
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": f"http://{host}"})
    cause = f"cannot read: no connection to {host}: Connection refused; tried 5 times"
    signed = f"http://user:hush@{host}/a.bam?sig=hush"
    assert failure_of(storage.size, "s3://bucket/a.bam") == f"s3://bucket/a.bam: {cause}"
    assert failure_of(storage.size, signed) == f"http://{host}/a.bam: {cause}"


def test_a_server_without_tls_is_named(proxy):
    message = failure_of(storage.size, proxy.url.replace("http", "https") + "/a.bam")
    assert "no TLS connection to 127.0.0.1" in message


def test_a_failure_within_a_parquet_file_is_no_damage(url, proxy):
    def read_table():
        with open_parquet(url):
            pass

    proxy.rule = lambda request: DENIED if request.headers["Range"] else None
    assert failure_of(read_table).startswith(f"{url}: cannot read: the s")


def test_proxy_settings_are_heeded(url, proxy, monkeypatch, new_clients):
    unused = f"http://127.0.0.1:{free_port()}"
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": unused})
    url = url.replace(proxy.url, unused)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("http_proxy", proxy.url.replace("://", "://user:hush@"))
    passwords = []
    proxy.rule = lambda request: passwords.append(request.headers["Proxy-Authorization"])
    assert storage.read_bytes(url) == CONTENT
    assert set(passwords) == {"Basic " + base64.b64encode(b"user:hush").decode()}
    S3System.clear_instance_cache()
    monkeypatch.setenv("http_proxy", unused.replace("://", "://user:hush@"))
    assert "no connection to the proxy 127.0.0.1" in failure_of(storage.size, url)


def test_a_public_file_needs_no_credentials(s3, bucket, proxy, tmp_path, monkeypatch, new_clients, clean_results):
    s3.chmod(f"{bucket}/in/a.bam", "public-read")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    proxy.rule = lambda request: DENIED if "list-type" in request.path else None
    mmr_dask.resolve(f"{bucket}/in/a.bam", tmp_path / "a.bam")
    assert read_lines(tmp_path / "a.bam") == clean_results[0]["a.bam"]
    assert "no credentials were found: set AWS_ACCESS_KEY_ID" in failure_of(storage.read_bytes, f"{bucket}/in/b.bam")


def test_without_the_right_to_delete_nothing_is_written(s3, bucket, proxy):
    before = s3.find(bucket)
    proxy.rule = forbid_deleting
    cause = "cannot delete temporary files there: the store answered AccessDenied (Access Denied)"
    assert failure_of(mmr_dask.resolve, f"{bucket}/in/a.bam", f"{bucket}/a.bam") == f"{bucket}/a.bam: {cause}"
    assert failure_of(mmr_dask.batch, f"{bucket}/in/sheet.csv", f"{bucket}/out") == f"{bucket}/out: {cause}"
    assert s3.find(bucket) == before


def test_a_bulk_delete_reports_and_repeats_single_keys(s3, bucket, proxy):
    proxy.rule = forbid_deleting
    assert "cannot remove: the store answered AccessDenied" in failure_of(storage.remove, f"{bucket}/in")
    assert "cannot remove: the store answered AccessDenied" in failure_of(storage.remove_files, [f"{bucket}/in/a.bam"])
    answers = in_turn(failed_bulk_delete("InternalError", "Try again"), None)
    proxy.rule = lambda request: answers(request) if is_bulk_delete(request) else None
    storage.remove(f"{bucket}/in")
    assert not s3.find(bucket)


def test_a_lock_that_outlives_its_deletion_ends_the_run(s3, bucket, proxy, monkeypatch):
    monkeypatch.setattr(leases, "RENEW_SECONDS", 0.01)
    s3.pipe_file(f"{bucket}/{locks.hidden_name('a.bam')}/lock", f"token {time.time() - 60}".encode())
    pretence = in_turn(Answer(200, b"<DeleteResult></DeleteResult>"), None)
    proxy.rule = lambda request: pretence(request) if is_bulk_delete(request) else None
    message = failure_of(mmr_dask.resolve, f"{bucket}/in/a.bam", f"{bucket}/a.bam")
    assert "/lock: cannot remove this expired lock" in message


def test_the_parts_of_an_upload_are_equal(s3, bucket, proxy, monkeypatch):
    part = 5 * 2**20
    monkeypatch.setitem(fsspec.config.conf["s3"], "default_block_size", part)
    sizes = []
    proxy.rule = lambda request: sizes.append(len(request.body)) if "partNumber" in request.path else None
    pieces = [os.urandom(size) for size in (part + 100, part + 3000, 7)]
    with storage.writing(f"{bucket}/large") as file:
        for piece in pieces:
            file.write(piece)
    assert sizes == [part, part, 3107]
    assert s3.cat_file(f"{bucket}/large") == b"".join(pieces)


def test_cram_on_a_url_gets_its_index(s3, bucket, tmp_path):
    genome = tmp_path / "genome.fa"
    genome.write_text("".join(f">{name}\n{'ACGT' * 25}\n" for name in ("one", "two")))
    lines = [f"{contig}{start} 0 {contig} {start} 9 4M * 0 0 ACGT *" for contig in ("one", "two") for start in (1, 41)]
    mmr_dask.resolve(
        write_bam(tmp_path / "in.bam", lines, {"one": 100, "two": 100}), f"{bucket}/a.cram", reference=genome
    )
    for name in ("a.cram", "a.cram.crai"):
        s3.get_file(f"{bucket}/{name}", tmp_path / name)
    pysam.index(str(tmp_path / "a.cram"), str(tmp_path / "expected.crai"))
    assert (tmp_path / "a.cram.crai").read_bytes() == (tmp_path / "expected.crai").read_bytes()
    with pysam.AlignmentFile(tmp_path / "a.cram", reference_filename=str(genome)) as cram:
        assert [record.query_name for record in cram.fetch("two", 30, 50)] == ["two41"]


def test_credentials_that_are_set_later_are_used(s3, bucket, monkeypatch, new_clients):
    with monkeypatch.context() as patch:
        patch.delenv("AWS_ACCESS_KEY_ID")
        patch.delenv("AWS_SECRET_ACCESS_KEY")
        assert "no credentials were found" in failure_of(storage.read_bytes, f"{bucket}/in/b.bam")
    assert storage.read_bytes(f"{bucket}/in/b.bam") == s3.cat_file(f"{bucket}/in/b.bam")


def test_the_parts_of_a_large_file_grow(s3, bucket, monkeypatch):
    least = 5 << 20
    monkeypatch.setattr("mmr_conversion.remote.s3._EQUAL_PARTS", 1)
    monkeypatch.setattr("mmr_conversion.remote.s3._GROWTH", 2)
    monkeypatch.setattr("mmr_conversion.remote.s3._COPIED_PART", least)
    monkeypatch.setattr("mmr_conversion.remote.s3._MOST_PARTS", 2)
    system, path = storage.filesystem(f"{bucket}/large")
    with system.open(path, "wb", block_size=least) as file:
        for number in range(7):
            file.write(bytes([number]) * least)
    fsspec.asyn.sync(system.loop, system._copy_managed, path, f"{path}.copy", 7 * least)
    assert [s3.info(name)["ETag"].strip('"').partition("-")[2] for name in (path, f"{path}.copy")] == ["3", "2"]
    assert s3.cat_file(f"{path}.copy") == b"".join(bytes([number]) * least for number in range(7))
