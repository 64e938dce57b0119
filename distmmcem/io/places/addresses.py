"""Paths and URLs as users spell them."""

import os
import re
from collections.abc import Mapping
from urllib.parse import unquote

PathLike = str | os.PathLike[str]
Storage = Mapping[str, object] | None
"""Options for fsspec."""


def local_path(given: PathLike) -> str | None:
    """Of a path or a file: URI, and None for any other URL. One letter before a colon is a drive."""
    location = os.fspath(given)
    if uri := re.match(r"(?i)file:(//(localhost(?=/))?|(?=/))(/(?=[a-z]:/))?", location):
        spelled = location[uri.end() :]
        return os.path.expanduser(spelled if os.path.lexists(spelled) else unquote(spelled))
    return None if re.search(r"^[A-Za-z][\w+.:-]+://", location) else os.path.expanduser(location)


def is_web_address(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def without_secrets(text: str) -> str:
    """Fit to be shown: the password of any URL in it grants access, and so does the query of a web address."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"""(https?://[^?'"]*)\?\S*?(?=['"]?(\s|$))""", r"\1", text)
