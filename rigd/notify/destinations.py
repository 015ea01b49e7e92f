"""Where notices go. A URL holds secrets, so none is ever shown, stored or logged."""

import hashlib
import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import apprise

from rigd.credentials import credential_file
from rigd.errors import UsageError
from rigd.notify.notice import Notice
from rigd.text import read_text

_CREDENTIAL, _VARIABLE = "notify-urls", "RIGD_NOTIFY_TO"
_MOST = 50
#: What a chat would take for a link, or for a call to everybody.
_CHAT_MARKUP = re.compile(r"(?<=\])(?=\()|(?<=@)(?=everyone|here|channel|all|room)")
_BRACKETS = str.maketrans("<>", "‹›")


class Destination:
    def __init__(self, url: str, place: str) -> None:
        """`place` says where the URL was given. Raises `UsageError`."""
        asset = apprise.AppriseAsset(app_id="rigd", app_desc="rigd", async_mode=False)
        self._apprise = apprise.Apprise(asset=asset)
        try:
            known = self._apprise.add(url)
        except Exception:  # Its message could quote the URL.
            known = False
        if not known or len(self._apprise) != 1:
            raise UsageError(
                f"{place} is not one URL that Apprise can use; they look like "
                "mailtos://USER:PASSWORD@HOST?to=ADDRESS, ntfys://TOPIC or json://HOST/PATH"
            )
        service = self._apprise[0]
        self.name = f"{place} ({service.service_name})"
        self.digest = hashlib.sha256(url.encode()).hexdigest()[:16]
        formats = str(service.notify_format).lower()  # One, or several.
        self._is_chat = "markdown" in formats and "html" not in formats

    def _plain(self, text: str) -> str:
        return _CHAT_MARKUP.sub("\u200b", text).translate(_BRACKETS) if self._is_chat else text

    def send(self, notice: Notice) -> bool:
        """It blocks."""
        try:
            sent = self._apprise.notify(
                self._plain(notice.body),
                self._plain(notice.title),
                apprise.NotifyType(notice.level),
                body_format=apprise.NotifyFormat.TEXT,
            )
        except Exception:  # A service's module may raise anything, and quote its URL.
            return False
        return bool(sent)


def find_destinations(urls: Sequence[str], file: Path | None) -> list[Destination]:
    """From the arguments; without any, from the environment and systemd's credential."""
    logging.disable()  # Apprise and its HTTP library log addresses.
    given = {url: f"--to number {number}" for number, url in enumerate(urls, 1)}
    if not (urls or file):
        words = enumerate(os.environ.get(_VARIABLE, "").split(), 1)
        given = {url: f"URL {number} of {_VARIABLE}" for number, url in words}
        file = credential_file(_CREDENTIAL)
    if file and ":/" in str(file):
        raise UsageError("--to-file takes the path of a file; for a URL, use --to")
    for number, line in enumerate(read_text(file, 100_000).splitlines() if file else (), 1):
        if (url := line.strip().strip("\"'")) and not url.startswith("#"):
            given[url] = f"line {number} of {file}"
    if not 0 < len(given) <= _MOST:
        raise UsageError(f"give 1 to {_MOST} URLs to notify, by --to, --to-file or {_VARIABLE}")
    return [Destination(url, place) for url, place in given.items()]
