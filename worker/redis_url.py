"""Checking the URL of Redis. No message quotes any of it, since that part may be the password."""

import re
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

from kombu.connection import Connection

from worker.settings import ESCAPES, StartupError

# Left alone, kombu accepts any certificate.
VERIFIED = {"ssl_cert_reqs": "required", "ssl_check_hostname": "true"}
FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
FORM = f"NSL_BROKER_URL must be redis://:PASSWORD@HOST:PORT/0, rediss://… or unset. {ESCAPES}"


def checked(urls: str) -> str:
    """The URL, with TLS verified unless it opts out. Kombu takes several, between semicolons."""
    return ";".join(map(_checked, urls.split(";")))


def _checked(url: str) -> str:
    try:
        parts = urlsplit(url)
        sound = (
            url.startswith(("redis://", "rediss://"))
            and parts.port != 0
            and re.fullmatch(r"/?\d*", parts.path)
            # An @ further on means that a /, ? or # in the password has ended the address.
            and url.count("@") == parts.netloc.count("@")
        )
    except ValueError:
        sound = False
    if not sound:
        raise StartupError(FORM)
    options = dict(parse_qsl(parts.query))
    if parts.scheme == "rediss":
        url = f"{url.partition('?')[0]}?{urlencode(VERIFIED | options)}"
    for name in FILES:
        if name in options and not Path(options[name]).is_file():
            raise StartupError(f"NSL_BROKER_URL has an {name} that is no file. Give its full path.")
    try:
        Connection(url)  # type: ignore[no-untyped-call]  # it connects only when it is used
    except (KeyError, TypeError, ValueError):
        raise StartupError(
            f"NSL_BROKER_URL has an unknown option or value. Use {', '.join(FILES)}, "
            "ssl_check_hostname=false or ssl_cert_reqs=none."
        ) from None
    return url
