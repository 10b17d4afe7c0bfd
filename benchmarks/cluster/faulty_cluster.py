"""A cohort on three workers that share only an S3 server, while a link, a worker and the store all fail.

    python -m benchmarks.cluster.faulty_cluster [--samples N] [--reads N] [--outage SECONDS] [--limit SECONDS]

It needs root, iproute2, socat and util-linux. It runs within a network, a list of mounts and a list of processes of its
own. So it can reach no other machine, and the kernel removes the workers and their namespaces however it ends.
"""

import argparse
import contextlib
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import distributed
import pyarrow.parquet as pq
import pysam
import s3fs

import mmr_dask
from benchmarks.cluster.faulty_proxy import CUT, DROP, LOSE, Answer, Request, faulty_proxy, s3_error
from benchmarks.measuring import MMR_DASK, hardware, print_table

HUB = "10.77.0.1"
WORKERS = {"steady": "10.77.0.2", "cut": "10.77.0.3", "killed": "10.77.0.4"}
SCHEDULER = f"tcp://{HUB}:8786"
STORE_PORT = 9000
FAILING_SHARE = 1 / 20
FAULTS = {
    "status 500": s3_error(500, "InternalError", "Something broke"),
    "status 503": s3_error(503, "SlowDown", "Too many requests"),
    **{fault: fault for fault in (DROP, LOSE, CUT)},
}
UPLOADS_BEFORE_THE_CUT = 10
ISOLATED = ("unshare", "--net", "--pid", "--mount-proc", "--kill-child")


class Saboteur:
    """Spoils requests at random. It strikes a worker during one of its uploads, which is when it surely has a task."""

    def __init__(self, outage: float, victim: subprocess.Popen) -> None:
        self.faults: Counter[str] = Counter()
        self.requests: Counter[str] = Counter()
        self.requests_after_outage: Counter[str] = Counter()
        self.has_killed = False
        self._victim = victim
        self._random = random.Random(1)
        self._uploads = 0
        self._lock = threading.Lock()
        self._is_restored = False
        self._restorer = threading.Timer(outage, self._restore)
        self._restorer.daemon = True

    def __call__(self, request: Request) -> Answer | str | None:
        sender = next((name for name, address in WORKERS.items() if address == request.sender), "command")
        with self._lock:
            self.requests[sender] += 1
            self.requests_after_outage[sender] += self._is_restored
            if request.method == "PUT":
                self._strike(sender)
            if self._random.random() >= FAILING_SHARE:
                return None
            name = self._random.choice(list(FAULTS))
            self.faults[name] += 1
            return FAULTS[name]

    def _strike(self, sender: str) -> None:
        if sender == "cut":
            self._uploads += 1
            if self._uploads == UPLOADS_BEFORE_THE_CUT:
                ip("link set to-cut nomaster")  # packets vanish, and neither end is told
                self._restorer.start()
        elif sender == "killed" and self._is_restored:
            self._victim.kill()
            self.has_killed = True

    def _restore(self) -> None:
        ip("link set to-cut master hub")
        self._is_restored = True


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def build_network() -> None:
    """A bridge, and a namespace on it for each worker."""
    subprocess.run(["mount", "-t", "tmpfs", "names", "/run"], check=True)  # where `ip` keeps the namespaces' names
    ip("link set lo up")
    ip("link add hub address 02:00:00:00:00:01 type bridge")  # or its address would change with its ports
    ip(f"address add {HUB}/24 dev hub")
    ip("link set hub up")
    for name, address in WORKERS.items():
        ip(f"netns add {name}")
        ip(f"link add to-{name} type veth peer name eth0 netns {name}")
        ip(f"link set to-{name} master hub up")
        ip(f"-n {name} address add {address}/24 dev eth0")
        ip(f"-n {name} link set eth0 up")
        ip(f"-n {name} link set lo up")


def use_store(endpoint: str) -> None:
    """Leave this process and its children no other S3, no real credentials and no proxy."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_", "DASK_")) or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(
        AWS_ENDPOINT_URL=endpoint,
        FSSPEC_S3_ENDPOINT_URL=endpoint,
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    )


def start(folder: Path, *command: object, namespace: str | None = None) -> subprocess.Popen:
    """Start a process that works and logs in `folder`. It ends with this one."""
    folder.mkdir(exist_ok=True)
    entering = ["ip", "netns", "exec", namespace] if namespace else []
    environment = os.environ | {"TMPDIR": str(folder)}
    with open(folder / "log", "ab") as log:
        return subprocess.Popen([*entering, *map(str, command)], cwd=folder, env=environment, stdout=log, stderr=log)


def start_store(folder: Path) -> s3fs.S3FileSystem:
    """Return a way into the store that has no faults."""
    start(folder, MMR_DASK.with_name("moto_server"), "-H", "127.0.0.1", "-p", STORE_PORT)
    while True:
        with contextlib.suppress(ConnectionError), socket.create_connection(("127.0.0.1", STORE_PORT)):
            return s3fs.S3FileSystem(endpoint_url=f"http://127.0.0.1:{STORE_PORT}", use_listings_cache=False)
        time.sleep(0.2)


def start_cluster(folder: Path, proxy_port: int) -> dict[str, subprocess.Popen]:
    dask = MMR_DASK.with_name("dask")
    start(folder / "scheduler", dask, "scheduler", "--host", HUB, "--no-dashboard")
    # Each namespace finds the store on its own loopback, from where a relay leads over the link.
    relay = [
        "socat",
        f"TCP-LISTEN:{proxy_port},bind=127.0.0.1,fork,nodelay,backlog=64",
        f"TCP:{HUB}:{proxy_port},nodelay",
    ]
    workers = {}
    for name, address in WORKERS.items():
        start(folder / name, *relay, namespace=name)
        worker = [dask, "worker", SCHEDULER, "--host", address, "--nthreads", 1, "--no-nanny", "--no-dashboard"]
        workers[name] = start(folder / name, *worker, namespace=name)
    with distributed.Client(SCHEDULER, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(len(WORKERS), 120)
    return workers


def simulate_cohort(folder: Path, samples: int, reads: int) -> None:
    """Samples of different sizes from one genome. Every other one has pairs."""
    folder.mkdir()
    for number in range(samples):
        made = mmr_dask.simulate(folder.with_name("simulated"), reads=reads + 100 * number, paired=number % 2 == 1)
        pysam.sort("--no-PG", "-o", str(folder / f"s{number}.bam"), str(made.alignments))
    shutil.copy(made.genes, folder / "genes.gtf")
    (folder / "sheet.csv").write_text("sample,bam\n" + "".join(f"s{n},s{n}.bam\n" for n in range(samples)))


def run_batch(root: object, *flags: str) -> float:
    """Resolve and count the cohort in `root`/in, and return the seconds that it took."""
    inputs = [f"{root}/in/sheet.csv", "-a", f"{root}/in/genes.gtf"]
    started = time.perf_counter()
    done = subprocess.run([MMR_DASK, "batch", *inputs, "--out", f"{root}/out", "--counts", "counts", *flags])
    if done.returncode:
        raise SystemExit(f"batch on {root} ended with status {done.returncode}")
    return time.perf_counter() - started


def results_in(out: Path) -> dict[str, object]:
    """The records of each BAM file as its index finds them, each sample's rows of the table, and the counts."""
    pysam.set_verbosity(1)  # an index may have been downloaded before its file, and would be called stale
    results: dict[str, object] = {}
    for path in out.glob("bam/*.bam"):
        with pysam.AlignmentFile(str(path)) as bam:
            contigs = (*bam.references, "*")
            results[path.name] = [record.to_string() for contig in contigs for record in bam.fetch(contig)]
    for sample in out.glob("table/sample=*"):
        rows = [row for path in sample.glob("*/part-*.parquet") for row in pq.ParquetFile(path).read().to_pylist()]
        results[sample.name] = sorted(map(repr, rows))
    return results | {str(path.relative_to(out)): path.read_bytes() for path in out.glob("counts/**/*.tsv")}


def run_isolated(folder: Path, options: argparse.Namespace) -> None:
    build_network()
    with faulty_proxy(STORE_PORT, host="0.0.0.0") as proxy:
        use_store(f"http://127.0.0.1:{proxy.server_port}")
        simulate_cohort(folder / "in", options.samples, options.reads)
        run_batch(folder, "--quiet")
        store = start_store(folder / "store")
        store.mkdir("lab")
        store.put(str(folder / "in"), "lab/in", recursive=True)
        workers = start_cluster(folder, proxy.server_port)
        saboteur = Saboteur(options.outage, workers["killed"])
        proxy.rule = saboteur
        seconds = run_batch("s3://lab", "--scheduler", SCHEDULER, "--chunk-size", "200kB")
    store.get("lab/out", str(folder / "fetched"), recursive=True)
    expected = results_in(folder / "out")
    found = results_in(folder / "fetched")
    different = sorted(name for name in expected | found if expected.get(name) != found.get(name))
    litter = [path for path in store.find("lab") if "/." in path]

    print(hardware())
    traffic = [[name, count, saboteur.requests_after_outage[name]] for name, count in saboteur.requests.items()]
    print_table(["sender", "requests", "after the outage"], traffic)
    print_table(["fault", "requests"], saboteur.faults.items())
    outcome = [f"{seconds:.0f}", len(expected), len(different), len(litter)]
    print_table(["seconds", "results compared", "different", "scratch files left"], [outcome])
    if different or litter:
        raise SystemExit(f"different from the local run, or left behind: {', '.join(different + litter)}")
    if not saboteur.has_killed:
        raise SystemExit("the cohort was done before every fault had struck: raise --samples")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=6)
    parser.add_argument("--reads", type=int, default=2000, help="in the smallest sample")
    parser.add_argument("--outage", type=float, default=20, help="seconds for which one worker is cut off")
    parser.add_argument("--limit", type=float, default=900, help="seconds after which the benchmark fails")
    parser.add_argument("--isolated-in", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.isolated_in and os.getpid() == 1:
        # Kept here, the limit holds even if the process that started this one is killed.
        limit = threading.Timer(options.limit, give_up, [options.limit])
        limit.daemon = True
        limit.start()
        return run_isolated(options.isolated_in, options)
    if os.geteuid() or not all(map(shutil.which, ("ip", "socat", "unshare"))):
        raise SystemExit("this benchmark needs root, and the programs ip, socat and unshare")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="faulty-cluster-") as folder:
        again = [sys.executable, "-m", "benchmarks.cluster.faulty_cluster", *sys.argv[1:], "--isolated-in", folder]
        status = subprocess.run([*ISOLATED, *again]).returncode
        for name in ("scheduler", *WORKERS) if status else ():
            with contextlib.suppress(FileNotFoundError):
                print(f"\nThe log of {name} ends:\n{Path(folder, name, 'log').read_text()[-2000:]}", file=sys.stderr)
    sys.exit(status)


def give_up(seconds: float) -> None:
    print(f"not done in {seconds:.0f} s", file=sys.stderr, flush=True)
    os._exit(1)


if __name__ == "__main__":
    main()
