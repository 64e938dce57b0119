"""Web servers as a file system, which tries again after a passing fault and keeps an address's secrets to itself."""

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from html import unescape
from typing import Any, TypeVar, cast
from urllib.parse import quote, unquote, urljoin

import aiohttp
import tenacity
from fsspec.asyn import sync_wrapper
from fsspec.implementations.http import HTTPFileSystem
from yarl import URL

from distmmcem.io.places.addresses import without_secrets

Function = TypeVar("Function", bound=Callable[..., Any])

_ATTEMPTS, _LONGEST_WAIT = 5, 60.0
_PASSING = 408, 429, 500, 502, 503, 504
_LINK = re.compile(r"""(?i)<a\s[^>]*?href=(["'])(.*?)(?:[?#].*?)?\1""")


class RefusedError(aiohttp.ClientError, OSError):
    """In place of aiohttp's errors, which hold the whole address."""

    is_passing, wait = False, None


class NotThereError(aiohttp.ClientError, FileNotFoundError):
    pass


def _wait(state: tenacity.RetryCallState) -> float:
    """As long as the server asks for, or else twice as long each time."""
    asked = getattr(state.outcome and state.outcome.exception(), "wait", None) or ""
    with suppress(ValueError, TypeError):
        seconds = (
            float(asked) if asked.isdigit() else (parsedate_to_datetime(asked) - datetime.now(UTC)).total_seconds()
        )
        return min(max(seconds, 0.0), _LONGEST_WAIT)
    return 0.1 * 2.0**state.attempt_number


def _retrying(is_passing: Callable[[BaseException], bool]) -> Callable[[Function], Function]:
    stop = tenacity.stop_after_attempt(_ATTEMPTS)
    retrying = tenacity.retry(retry=tenacity.retry_if_exception(is_passing), wait=_wait, stop=stop, reraise=True)
    return cast("Callable[[Function], Function]", retrying)


_from_the_start = _retrying(lambda error: isinstance(error, aiohttp.ClientPayloadError | aiohttp.ClientOSError))
"""For a function that reads the body of an answer, which may break off."""


@_retrying(lambda error: isinstance(error, RefusedError) and error.is_passing)
async def _answered(
    request: aiohttp.ClientRequest, send: Callable[[aiohttp.ClientRequest], Awaitable[aiohttp.ClientResponse]]
) -> aiohttp.ClientResponse:
    """Every request goes through this."""
    name, wait = request.url.with_query(None), None
    try:
        response = await send(request)
        if response.status == 206:
            await response.read()
        if response.status < 400 or response.status == 416:  # which is the end of the file
            return response
        response.close()
        if response.status == 404:
            raise NotThereError(f"There is nothing at {name}. Check the path.")
        cause, is_passing = f"HTTP {response.status}", response.status in _PASSING
        wait = response.headers.get("Retry-After")
    except (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError, aiohttp.ClientResponseError) as fault:
        cause, is_passing = without_secrets(str(fault)), not isinstance(fault, aiohttp.ClientConnectorError)
    error = RefusedError(f"{name} cannot be reached ({cause}). Check the address and storage_options=.")
    vars(error).update(is_passing=is_passing, wait=wait)
    raise error


class Web(HTTPFileSystem):  # type: ignore[misc]
    """What lies at and below one `address`.

    Its paths have no password and no query. Below the `root` they have the files' names, not as a URL spells them.
    """

    def __init__(self, address: str, **options: Any) -> None:
        super().__init__(**{"middlewares": (_answered,), **options})
        # A signature holds only for the address as it is spelled.
        as_spelled = options.get("encoded", "%" in address and address.isascii() and " " not in address)
        self._url = URL(address, encoded=as_spelled)
        self._origin = str(self._url.origin())
        self.root = self._origin + self._url.raw_path

    def encode_url(self, url: str) -> URL:
        rest = url.removeprefix(self.root.rstrip("/")) if url.startswith(self.root.rstrip("/")) else ""
        path = url.removesuffix(rest).removeprefix(self._origin) + quote(rest, safe="/=")
        own = self._url
        return URL.build(
            scheme=own.scheme, authority=own.raw_authority, path=path, query_string=own.raw_query_string, encoded=True
        )

    patiently = staticmethod(_from_the_start)
    _cat_file = _from_the_start(HTTPFileSystem._cat_file)  # noqa: SLF001

    async def _ls(self, url: str, detail: bool = True, **_: object) -> list[Any]:
        """The links on a page that lead below it."""
        folder = url.rstrip("/") + "/"
        base, page = self._origin + self.encode_url(folder).raw_path, await self._cat_file(url)
        links = {unquote(urljoin(base, unescape(link))) for _, link in _LINK.findall(page.decode(errors="replace"))}
        names = sorted(link.removeprefix(unquote(base)) for link in links if link.startswith(unquote(base)))
        found = [
            {"name": folder + name.rstrip("/"), "size": None, "type": "directory" if name.endswith("/") else "file"}
            for name in names
            if name
        ]
        return found if detail else [each["name"] for each in found]

    ls = sync_wrapper(_ls)
