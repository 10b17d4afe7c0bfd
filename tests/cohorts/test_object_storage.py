import contextlib
import http.server
import logging
import threading
import time
import traceback
import uuid

import fsspec
import pytest

import mmr_dask
from mmr_conversion import storage
from mmr_conversion.errors import DataError
from mmr_conversion.table import publish
from mmr_dask.outputs import leases, locks
from support import cohort_results, dask_cluster, files_under, read_header, read_lines, run, wait_until


def download(url, folder):
    system, inner = fsspec.core.url_to_fs(url)
    for path in storage.list_files(url):
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(system.cat_file(f"{inner}/{path}"))
    return folder


def statuses(*arguments, **options):
    return [row["error"] or row["status"] for row in mmr_dask.batch(*arguments, **options)]


@pytest.fixture(params=["s3", "memory"])
def root(request, small_bams):
    if request.param == "s3":
        return request.getfixturevalue("bucket")
    url = f"memory://{uuid.uuid4().hex}"
    fsspec.filesystem("memory").put(str(small_bams), f"{url}/in", recursive=True)
    return url


def test_a_cohort_and_its_table_on_a_url(root, tmp_path, clean_results):
    arguments = f"{root}/in/sheet.csv", f"{root}/out"
    assert statuses(*arguments, work_dir=f"{root}/work") == ["done"] * 3
    part = next(path for path in storage.list_files(f"{root}/out") if "sample=a/" in path and "part-" in path)
    storage.remove(f"{root}/out/{part}")
    assert statuses(*arguments) == ["done", "unchanged", "unchanged"]
    mmr_dask.resolve(f"{root}/out/table", sample="001")
    mmr_dask.export(f"{root}/out/table", f"{root}/out/bam/001.bam", sample="001")
    assert cohort_results(download(f"{root}/out", tmp_path)) == clean_results
    assert not [path for path in storage.list_files(root) if "/." in path]


@pytest.mark.slow
def test_a_cohort_on_a_cluster_that_loses_a_worker(bucket, tmp_path, clean_results):
    with dask_cluster(tmp_path) as (address, workers):

        def kill_midway():
            wait_until(lambda: any("/sample/" in path for path in storage.list_files(f"{bucket}/out/table")))
            workers[0].kill()

        killer = threading.Thread(target=kill_midway)
        killer.start()
        done = run("batch", f"{bucket}/in/sheet.csv", "--out", f"{bucket}/out", "--scheduler", address, "--debug")
        assert workers[0].poll() == -9
        killer.join()
    assert done.returncode == 0, done.stderr
    assert cohort_results(download(f"{bucket}/out", tmp_path / "out")) == clean_results
    files = files_under(tmp_path / "out")
    assert not [path for path in files if "/." in f"/{path}"]
    assert "hush" not in done.stderr + str(files) + read_header(tmp_path / "out/bam/a.bam")


def test_a_name_is_no_pattern(root):
    storage.write_bytes(f"{root}/in/sheet.csv", b"sample,bam\na1,a.bam\na[1],a.bam\n*,../in/a.bam\n")
    for seed in (1, 2):
        assert statuses(f"{root}/in/sheet.csv", f"{root}/out", in_flight=1, seed=seed) == ["done"] * 3
    assert len(storage.list_files(f"{root}/out/bam")) == 6


def test_a_failed_upload_leaves_the_earlier_file(bucket):
    storage.write_bytes(f"{bucket}/file", b"earlier")
    with pytest.raises(DataError, match="file: cannot write: broken"), storage.writing(f"{bucket}/file") as file:
        file.write(b"half")
        raise OSError("broken")
    del file
    assert storage.read_bytes(f"{bucket}/file") == b"earlier"


def test_a_table_that_cannot_be_published_stays_as_it_was(root, monkeypatch):
    mmr_dask.convert(f"{root}/in/a.bam", f"{root}/table")
    before = storage.list_files(root)

    def refuse(*_):
        raise DataError("over quota")

    monkeypatch.setattr(publish, "write_manifest", refuse)
    with pytest.raises(DataError, match="over quota"):
        mmr_dask.resolve(f"{root}/table")
    assert storage.list_files(root) == before


def test_a_missing_bucket_is_not_created(s3, small_bams):
    with pytest.raises(DataError, match="^s3://no-such-bucket/out.bam: cannot write"):
        mmr_dask.resolve(small_bams / "a.bam", "s3://no-such-bucket/out.bam")
    assert not s3.exists("no-such-bucket")


@pytest.fixture
def brief_leases(monkeypatch):
    monkeypatch.setattr(leases, "RENEW_SECONDS", 0.1)


def test_a_living_run_keeps_its_output(root, brief_leases):
    with locks.lock_output(root, "out.bam", "out.bam") as folder:
        storage.write_bytes(f"{folder}/staged", b"mine")
        with pytest.raises(DataError, match="out.bam: another run is writing this"):
            mmr_dask.resolve(f"{root}/in/a.bam", f"{root}/out.bam")
        assert storage.read_bytes(f"{folder}/staged") == b"mine"
    assert all(path.startswith("in/") for path in storage.list_files(root))


def test_a_dead_run_loses_its_output_and_its_litter(root, brief_leases):
    home = f"{root}/{locks.hidden_name('out.bam')}"
    storage.write_bytes(f"{home}/lock", f"token {time.time() - leases.EXPIRE_SECONDS}".encode())
    storage.write_bytes(f"{home}/token/scratch", b"litter")
    mmr_dask.resolve(f"{root}/in/a.bam", f"{root}/out.bam")
    assert [path for path in storage.list_files(root) if not path.startswith("in/")] == ["out.bam", "out.bam.bai"]


@contextlib.contextmanager
def web_server(folder, heeds_ranges=True):
    """Gives its address, and the size of each body that it sends."""
    sent = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            path = folder / self.path.partition("?")[0].lstrip("/")
            if not path.is_file():
                return self.send_error(404)
            content = path.read_bytes()
            wanted = heeds_ranges and self.headers["Range"]
            if wanted:
                first, last = map(int, wanted.removeprefix("bytes=").split("-"))
                content = content[first : last + 1]
            self.send_response(206 if wanted else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            if self.command == "GET":
                sent.append(len(content))
                self.wfile.write(content)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}", sent
        server.shutdown()


@pytest.fixture(scope="module")
def large_bam(single_reads, tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "large.bam"
    mmr_dask.resolve(single_reads.alignments, path, compression_level=0, iterations=0)
    return path


def test_http_is_read_in_ranges(large_bam, tmp_path):
    mmr_dask.resolve(large_bam, tmp_path / "local.bam")
    with web_server(large_bam.parent) as (host, sent):
        mmr_dask.resolve(f"http://{host}/large.bam", tmp_path / "out.bam", chunk_size="200kB")
    assert max(sent) < large_bam.stat().st_size / 2
    assert read_lines(tmp_path / "out.bam") == read_lines(tmp_path / "local.bam")
    with web_server(large_bam.parent, heeds_ranges=False) as (host, _), pytest.raises(DataError, match="for a range"):
        mmr_dask.resolve(f"http://{host}/large.bam", tmp_path / "out.bam")


def test_s3_is_read_in_ranges(s3, bucket, large_bam, tmp_path, monkeypatch):
    s3.put(str(large_bam), f"{bucket}/large.bam")
    call = type(s3)._call_s3
    sent = []

    async def watched(self, method, *arguments, **named):
        reply = await call(self, method, *arguments, **named)
        sent.extend([reply["ContentLength"]] if method == "get_object" else [])
        return reply

    monkeypatch.setattr(type(s3), "_call_s3", watched)
    mmr_dask.resolve(f"{bucket}/large.bam", tmp_path / "out.bam", chunk_size="200kB")
    assert max(sent) < large_bam.stat().st_size / 2


def test_credentials_in_urls_reach_no_output(sheet, tmp_path, single_reads, caplog):
    caplog.set_level(logging.INFO)
    (sheet.parent / "bad.bam").write_bytes(b"not alignments")
    (sheet.parent / "genes.gtf").write_bytes(single_reads.genes.read_bytes())
    with web_server(sheet.parent) as (host, _):
        url = f"http://user:hush@{host}"
        gone = f"{url}/gone.bam?sig=hush"
        sheet.write_text(f"sample,bam\na,a.bam\na,{url}/c.bam?sig=hush\nbad,{url}/bad.bam?sig=hush\n")
        found = statuses(f"{url}/sheet.csv?sig=hush", tmp_path / "out", annotation=f"{url}/genes.gtf?sig=hush")
        with pytest.raises(DataError) as missing:
            mmr_dask.resolve(gone, tmp_path / "out.bam")
    assert found == ["done", f"http://{host}/bad.bam: not a BAM, SAM or CRAM file"]
    header = read_header(tmp_path / "out/bam/a.bam")
    assert f"http://{host}/c.bam" in header
    told = "".join(traceback.format_exception(missing.value))
    assert "hush" not in header + caplog.text + str(files_under(tmp_path / "out")) + told


def test_credentials_in_an_s3_url_are_refused_unseen(s3, tmp_path):
    with pytest.raises(DataError, match="^s3://bucket/a.bam: an S3 URL cannot hold credentials"):
        mmr_dask.resolve("s3://id:hu/sh@bucket/a.bam", tmp_path / "out.bam")


@pytest.mark.parametrize("url", ["s3://bucket/run@2/a.bam", "http://127.0.0.1:8080/run@2/a.bam"])
def test_an_at_sign_in_a_path_is_no_secret(url):
    assert storage.redact(url) == url
