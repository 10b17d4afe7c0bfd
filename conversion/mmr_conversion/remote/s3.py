"""S3 and the stores that imitate it."""

import asyncio
import contextlib
import errno
import functools
from collections.abc import Awaitable, Callable
from typing import Any

import s3fs  # type: ignore[import-untyped]
from botocore import exceptions  # type: ignore[import-untyped]
from botocore.parsers import ResponseParserError  # type: ignore[import-untyped]
from fsspec.asyn import sync_wrapper

from mmr_conversion.remote.retries import PASSING_STATUSES, Fault, Result, Server, network_fault

# These come with status 400, or for one key of a bulk delete that has status 200.
_PASSING_CODES = ("InternalError", "SlowDown", "RequestTimeout", "IncompleteBody", "XAmzContentSHA256Mismatch")
_BROKEN = (exceptions.HTTPClientError, exceptions.ConnectionError, exceptions.IncompleteReadError, ResponseParserError)
_NO_CREDENTIALS = (
    "no credentials were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use a profile or a role"
)
_MOST_PARTS = 10_000
_COPIED_PART = 1 << 30
_LARGEST_PART = 5 << 30
_EQUAL_PARTS = 8000  # as Cloudflare R2 needs; the later ones grow
_GROWTH = 1.005  # with which the other 2,000 reach S3's largest object, of 5 TB


class _GrowingFile(s3fs.S3File):
    def _upload_chunk(self, final: bool = False) -> Any:
        result = super()._upload_chunk(final)
        if not final and len(self.parts) >= _EQUAL_PARTS:
            self.blocksize: int = min(int(self.blocksize * _GROWTH), _LARGEST_PART)
        return result


class S3System(s3fs.S3FileSystem):
    """Tries requests again, reports each file that it cannot delete, and reads public buckets without credentials."""

    retries = 1  # the attempts of s3fs and of botocore would multiply with ours

    def __init__(self, **options: Any) -> None:
        config = {"retries": {"total_max_attempts": 1}} | (options.pop("config_kwargs", None) or {})
        options.setdefault("fixed_upload_size", True)  # Cloudflare R2 refuses parts of unequal size
        super().__init__(config_kwargs=config, **options)
        self._server = Server("S3", self._diagnose)
        self._lacks_credentials = False
        self._going_unsigned = asyncio.Lock()

    async def _call_s3(self, method: str, *defaults: Any, **arguments: Any) -> Any:
        send = functools.partial(super()._call_s3, method, *defaults, **arguments)

        async def request() -> Any:
            reply = await send()
            if method == "get_object":
                reply["Body"] = await _Content.of(reply["Body"])
            elif method == "delete_objects":
                _check_deleted(reply)
            return reply

        return await self._persist(request)

    async def _lsdir(self, *arguments: Any, **named: Any) -> Any:
        # Older releases of s3fs list without `_call_s3`.
        return await self._persist(functools.partial(super()._lsdir, *arguments, **named))

    async def _isdir(self, path: str) -> bool:
        try:
            return bool(await super()._isdir(path))
        except PermissionError:  # a public bucket may let its files be read, but not listed
            return bool((await self._info(path))["type"] == "directory")

    # s3fs ties these names to its own coroutines, so overriding those is not enough.
    call_s3 = sync_wrapper(_call_s3)
    isdir = sync_wrapper(_isdir)

    def _open(self, *arguments: Any, **named: Any) -> Any:
        file = super()._open(*arguments, **named)
        file.__class__ = _GrowingFile  # s3fs has no other way to choose the class
        return file

    async def _copy_managed(self, source: str, target: str, size: int, **named: Any) -> None:
        # Few large parts, since s3fs copies one at a time.
        await super()._copy_managed(
            source, target, size, **named | {"block": max(_COPIED_PART, size // _MOST_PARTS + 1)}
        )

    async def _persist(self, request: Callable[[], Awaitable[Result]]) -> Result:
        if self._lacks_credentials:
            with contextlib.suppress(PermissionError):
                return await self._server.persist(request)
            await self._go_unsigned(False)  # credentials may have been set since
        try:
            return await self._server.persist(request)
        except exceptions.NoCredentialsError:
            await self._go_unsigned(True)
        return await self._server.persist(request)

    async def _go_unsigned(self, is_unsigned: bool) -> None:
        async with self._going_unsigned:
            if self._lacks_credentials != is_unsigned:
                self._lacks_credentials = self.anon = is_unsigned
                await self.set_session(refresh=True)

    def _diagnose(self, error: Exception) -> Fault | None:
        # s3fs turns the store's answer into an OSError, and botocore wraps the errors of aiohttp.
        answer = error if isinstance(error, exceptions.ClientError) else error.__cause__
        if isinstance(answer, exceptions.ClientError):
            return self._refusal(answer.response)
        if isinstance(error, _BROKEN):
            wrapped = getattr(error, "kwargs", {}).get("error", error)
            return network_fault(wrapped) or Fault(str(error), may_pass=True)
        return network_fault(error)

    def _refusal(self, answer: Any) -> Fault:
        status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
        code = answer["Error"].get("Code") or ""
        if code == "NoSuchBucket":
            return Fault("the bucket does not exist", code=errno.ENOENT)
        if code in ("NoSuchKey", "404"):
            return Fault("No such file or directory", code=errno.ENOENT)
        if code == "PreconditionFailed":
            return Fault("another program has changed the file meanwhile")
        name = code if code and not code.isdigit() else f"HTTP {status}"
        message = " ".join((answer["Error"].get("Message") or "").split()).rstrip(".")
        cause = f"the store answered {name}" + (f" ({message})" if message else "")
        if status == 403 or code == "AccessDenied":
            return Fault(f"{cause}, and {_NO_CREDENTIALS}" if self._lacks_credentials else cause, code=errno.EACCES)
        return Fault(cause, status in PASSING_STATUSES or code in _PASSING_CODES)


class _Content:
    """Stands in for a reply's stream, which is read within the attempt because it can break off too."""

    def __init__(self, content: bytes) -> None:
        self._content = content

    @classmethod
    async def of(cls, stream: Any) -> "_Content":
        try:
            return cls(await stream.read())
        finally:
            stream.close()

    async def read(self) -> bytes:
        return self._content

    def close(self) -> None:
        self._content = b""


def _check_deleted(reply: Any) -> None:
    """A bulk delete succeeds even if it deletes nothing, and s3fs drops its list of failures."""
    for failure in reply.get("Errors", ()):
        if failure.get("Code") != "NoSuchKey":
            raise exceptions.ClientError({"Error": failure}, "DeleteObjects")
