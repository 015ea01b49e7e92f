"""Who may use the dashboard: under which host names, from which pages, and with which token."""

import hashlib
import hmac
import ipaddress
import os
import re
import socket
from collections.abc import Sequence
from pathlib import Path

from rigd.credentials import credential_file
from rigd.errors import UsageError
from rigd.text import read_text

#: The name of the systemd credential that holds the token.
CREDENTIAL = "web-token"
_SHORTEST_TOKEN = 16
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+))(?::[0-9]{1,5})?")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def find_token(file: Path | None) -> str | None:
    """From `file`, the environment, or systemd's credential, in that order."""
    token, source = os.environ.get("RIGD_WEB_TOKEN") or None, "RIGD_WEB_TOKEN"
    if not (file or token):
        file = credential_file(CREDENTIAL)
    if file:
        token, source = read_text(file, 65535).strip(), str(file)
    if token is not None and not re.fullmatch(rf"[!-~]{{{_SHORTEST_TOKEN},1000}}", token):
        raise UsageError(
            f"the token in {source} should be {_SHORTEST_TOKEN} to 1000 ASCII characters without "
            "spaces; make one with: openssl rand -hex 24"
        )
    return token


def _name_in(header: str) -> str | None:
    match = _HOST.fullmatch(header.lower())
    return (match[1] or match[2]).removesuffix(".") if match else None


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


class Access:
    def __init__(self, host: str, token: str | None = None, names: Sequence[str] = ()) -> None:
        """`host` is the address to listen on. Raises `UsageError`."""
        if token is None and not is_loopback(host):
            raise UsageError(
                f"other computers could reach {host or 'every address'}, so the dashboard needs a "
                "token; give --token-file, or set RIGD_WEB_TOKEN"
            )
        self._token, self._names = token, set[str]()
        for name in names:
            if not (known := _name_in(name) or _name_in(f"[{name}]")):
                raise UsageError(f"--allow-host takes a host name or an address, not {name!r}")
            self._names.add(known)
        if not is_loopback(host):
            own = socket.gethostname().lower()
            self._names |= {host.lower(), own, f"{own}.local"}

    def objection(self, host: str, origin: str | None, address: str) -> str | None:
        """To a request with these headers, which came to our `address`.

        A foreign Host is a name that another site has pointed at us; a foreign Origin is another
        site's page at work in the operator's browser.
        """
        name = _name_in(host)
        if name is None or not (is_loopback(name) or name == address or name in self._names):
            return "This host name is not the dashboard's. To allow it, use rigd web --allow-host."
        if origin is not None and origin.lower() not in (
            f"{scheme}://{host.lower()}" for scheme in ("http", "https")
        ):
            return "The dashboard takes no requests from the pages of other sites."
        return None

    @property
    def cookie(self) -> str:
        """It outlasts a restart, so that an open page comes back, and ends with the token."""
        return hmac.new((self._token or "").encode(), b"rigd web", hashlib.sha256).hexdigest()

    def is_token(self, given: str) -> bool:
        return self._token is None or _same(given.strip(), self._token)

    def admits(self, authorization: str, cookie: str) -> bool:
        scheme, _, token = authorization.partition(" ")
        return (
            self._token is None
            or (scheme.lower() == "bearer" and self.is_token(token))
            or _same(cookie, self.cookie)
        )
