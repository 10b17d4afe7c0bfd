"""Running pysam's samtools in helper processes, since it is not thread-safe and a damaged CRAM can crash it.

A helper takes longer to start than to decode a chunk, so it stays for a moment in case another command follows.
"""

import contextlib
import fcntl
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

from mmr_conversion.errors import DataError

PIPE_BYTES = 1 << 20

_IDLE_SECONDS = 2
_LONGEST_REQUEST = 1 << 16
# By default glibc hands a slice's memory back and takes it again, which is a third of the time of decoding.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(32 << 20), "MALLOC_MMAP_THRESHOLD_": str(16 << 20)}
_HELPER = f"""
import json, os, signal, socket, sys, pysam
signal.signal(signal.SIGINT, signal.SIG_IGN)
parent = socket.socket(fileno=int(sys.argv[1]))
nothing = os.open(os.devnull, os.O_RDWR)
while True:
    request, streams, _, _ = socket.recv_fds(parent, {_LONGEST_REQUEST}, 3)
    if not request:
        break
    (name, *words), folder, settings = json.loads(request)
    os.chdir(folder)
    os.environ.update(settings)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    command = getattr(pysam.samtools, name)
    try:
        command(*(f"/dev/fd/{{streams[1]}}" if word == "STDOUT" else word for word in words), catch_stdout=False)
    except pysam.SamtoolsError as error:
        sys.exit(error.value.partition("stderr=")[2])
    os.write(2, (command.get_messages() or "").encode(errors="replace"))
    for number, stream in enumerate(streams):
        os.dup2(nothing, number)
        os.close(stream)
    parent.send(b"0")
"""


class Running(NamedTuple):
    """The ends of a command's pipes. The word STDOUT among its arguments stands for the second."""

    stdin: IO[bytes]
    stdout: IO[bytes]
    kill: Callable[[], None]


class _Helper:
    def __init__(self) -> None:
        self.connection, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-P", "-c", _HELPER, str(theirs.fileno())]
            unused = subprocess.DEVNULL
            self.process = subprocess.Popen(
                command, stdin=unused, stdout=unused, pass_fds=[theirs.fileno()], env=_ALLOCATOR | dict(os.environ)
            )

    def end(self) -> None:
        self.connection.close()
        self.process.wait()


_idle: dict[_Helper, threading.Timer] = {}
os.register_at_fork(after_in_child=_idle.clear)


@contextlib.contextmanager
def samtools(arguments: list[str], label: str, warnings: list[str], sequences: str | None = None) -> Iterator[Running]:
    """Run a command during the block, and add to `warnings`. `sequences` is a folder of them, named by their MD5."""
    search_path = "./%s" if sequences else _local_reference_path()  # not every folder's name can be written in it
    settings = {"REF_PATH": search_path, "REF_CACHE": os.environ.get("REF_CACHE", "")}
    request = json.dumps([arguments, sequences or os.getcwd(), settings]).encode()
    helper = _free_helper()
    with tempfile.TemporaryFile() as messages:
        try:
            with contextlib.ExitStack() as stack:
                its_input, stdin = map(stack.enter_context, _pipe())
                stdout, its_output = map(stack.enter_context, _pipe())
                with its_input, its_output, contextlib.suppress(ConnectionError):
                    streams = [its_input.fileno(), its_output.fileno(), messages.fileno()]
                    socket.send_fds(helper.connection, [request], streams)
                yield Running(stdin, stdout, helper.process.kill)
            has_succeeded = False
            with contextlib.suppress(ConnectionError):
                has_succeeded = bool(helper.connection.recv(1))
        except BaseException:
            helper.process.kill()
            helper.end()
            raise
        if has_succeeded:
            _keep(helper)
        else:
            helper.end()
        messages.seek(0)
        said = _complaints(messages.read(1 << 16).decode(errors="replace"))
    if not has_succeeded:
        cause = "; ".join(said[-3:]) or f"damaged or truncated: htslib ended with status {helper.process.returncode}"
        raise DataError(f"{label}: {cause}")
    warnings += said[:3]
    if len(said) > 3:
        warnings.append(f"and {len(said) - 3} more from htslib")


def _free_helper() -> _Helper:
    try:
        helper, timer = _idle.popitem()
    except KeyError:
        return _Helper()
    timer.cancel()
    return helper


def _keep(helper: _Helper) -> None:
    def end_if_idle() -> None:
        if _idle.pop(helper, None):
            helper.end()

    timer = _idle[helper] = threading.Timer(_IDLE_SECONDS, end_if_idle)
    timer.daemon = True
    timer.start()


def _pipe() -> tuple[IO[bytes], IO[bytes]]:
    reading, writing = os.pipe()
    with contextlib.suppress(OSError, AttributeError):  # a wide one spares both sides most of their waits
        fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    return open(reading, "rb"), open(writing, "wb")


def _complaints(messages: str) -> list[str]:
    said = (re.sub(r"^(\[[^\]]*\]:? *|samtools \w+: )", "", line).strip() for line in messages.splitlines())
    consequences = ("error reading file", "error closing", "writing to")
    return [line for line in dict.fromkeys(said) if line and not line.startswith(consequences)]


def _local_reference_path() -> str:
    """Return REF_PATH without its URLs. It is never empty, since htslib may then ask a public server."""
    folders = re.sub(
        r"(?i)(?:^|:)\|?(?:URL=)?(?:https?|ftp)::?/*[^/:]*(?::+\d+)?[^:]*", "", os.environ.get("REF_PATH", "")
    )
    return ":".join(each for each in folders.split(":") if each and not each.startswith("//")) or os.devnull
