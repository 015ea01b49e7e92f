"""A dashboard as a process of its own, a browser for it, and the messages of a pretended rig."""

import contextlib
import csv
import http.client
import itertools
import json
import os
import re
import shutil
from types import SimpleNamespace

from prometheus_client.parser import text_string_to_metric_families

from tests.support.programs import RIGD, free_port, need, wait_for

CHROMIUM_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]
TOKEN = "a-token-for-the-tests"
#: Milliseconds for what a child process does, on a busy machine.
SLOW = 150_000
#: By its address, the link that each dashboard has printed.
_LINKS = {}
TIMES = {"p50": 0.1, "p99": 2.0, "max": 5.0}
META = {
    "instance": "first",
    "slow": ["tune"],
    "period": 1.0,
    "simulated": False,
    "sensors": {"level": {"unit": "m"}},
    "actuators": {"pump": {"unit": "%", "limits": [0, 100], "safe": 0}},
    "setpoints": {"level": {"unit": "m", "limits": [0, 2]}},
    "controllers": {"pi": {"type": "pid", "measure": ["level"], "drive": ["pump"], "schema": {}}},
}
STATE = {"mode": "auto", "controller": "pi", "revision": 1, "setpoints": {"level": 1.0}}


def health(time=1000.0):
    counts = {"samples": 10, "missed": 2, "io_errors": 3}
    return {"time": time, **counts, "late_ms": TIMES, "compute_ms": TIMES, "io_ms": TIMES}


def telemetry(t, level=0.5, pump=40.0, **changes):
    return {
        "t": t,
        "time": 1000.0 + t,
        "mode": "auto",
        "controller": "pi",
        "sensors": {"level": level},
        "setpoints": {"level": 1.0},
        "outputs": {"pump": pump},
        "demand": {"pump": pump},
    } | changes


def encoded(payload):
    return payload if isinstance(payload, bytes) else json.dumps(payload).encode()


def publish(spy, rig, **topics):
    for topic, payload in topics.items():
        retain = topic not in ("telemetry", "event")
        spy.paho.publish(f"rigd/{rig}/{topic}", encoded(payload), 1, retain).wait_for_publish(30)


def pretend(lab, rig, meta=META, state=STATE, time=1000.0):
    """A rig that answers no command. It stays live until the lab ends."""
    publish(lab.spy("nothing"), rig, meta=meta, state=state, status=b"online")
    lab.start(
        *(need("mosquitto_pub", "mosquitto-clients"), "-h", "127.0.0.1", "-p", lab.port),
        *("-t", f"rigd/{rig}/health", "-m", json.dumps(health(time))),
        *("--repeat", 30_000, "--repeat-delay", 0.2),
    )


class Dashboard:
    """`rigd web` on a lab's broker, once it listens."""

    def __init__(self, lab, *flags, env=None, port=None):
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        own = {name: value for name, value in os.environ.items() if not name.startswith("RIGD_")}
        command = [*RIGD, "web", "--broker", lab.url, "--port", self.port, *flags]
        command += ["--state-dir", lab.state_dir]
        self.process = lab.start(*command, env=own | (env or {}))
        wait_for(lambda: self.url in self.process.stdout, what=lambda: self.process.stderr)
        self.link = _LINKS[self.url] = re.search(r"http://\S+", self.process.stdout)[0]
        self.token = self.link.partition("?token=")[2]

    def request(self, path, method="GET", body=None, headers=None):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 30)) as line:
            line.request(method, path, body, headers or {})
            response = line.getresponse()
            text = "" if response.status == 101 else response.read().decode()
            return SimpleNamespace(status=response.status, headers=response.headers, text=text)

    def metric(self, name, **labels):
        return metric(self.request("/metrics").text, name, **labels)

    def stop(self, rig, **headers):
        headers = {"Content-Type": "application/json"} | headers
        return self.request("/private/stop", "POST", json.dumps({"rigs": [rig]}), headers)


def metric(text, name, **labels):
    """The one value with this name and these labels, or None."""
    found = [
        sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    ]
    assert len(found) <= 1
    return found[0] if found else None


@contextlib.contextmanager
def chromium():
    """Playwright keeps an event loop in this thread meanwhile, so no async test may run."""
    from playwright.sync_api import expect, sync_playwright

    # The headless shell draws the same pages in little over half the CPU time.
    program = shutil.which("chromium-headless-shell") or need("chromium")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=CHROMIUM_FLAGS)
        with contextlib.closing(browser):
            yield browser


class Visitor:
    """Opens pages, and keeps what their consoles complain of."""

    def __init__(self, browser):
        self._browser, self._contexts = browser, []
        self.complaints = []
        #: A test that makes this a list finds each request's URL in it.
        self.requests = None

    def open(self, url, rig=None, width=1280, height=800, guest=False, **options):
        """By the link that the dashboard has printed, unless as a `guest`."""
        context = self._browser.new_context(viewport={"width": width, "height": height}, **options)
        self._contexts.append(context)
        page = context.new_page()
        page.on("console", self._hear)
        page.on("pageerror", lambda error: self.complaints.append(str(error.stack or error)))
        if self.requests is not None:
            page.on("request", lambda request: self.requests.append(request.url))
        url = url if guest else _LINKS.get(url, url)
        page.goto(f"{url}{'&' if '?' in url else '?'}rig={rig}" if rig else url)
        return page

    def _hear(self, message):
        # A test has read a chart's pixels. Or a request has met a daemon that a test has ended:
        # 503 is the right answer then, and whether one is under way at that moment is chance.
        if not re.search("willReadFrequently|status of 503", message.text):
            self.complaints.append(message.text)

    def forgive(self, pattern):
        """Close the pages, and drop the browser's own reports of requests that had to fail."""
        self.close()
        self.complaints = [text for text in self.complaints if not re.search(pattern, text)]

    def close(self):
        while self._contexts:
            self._contexts.pop().close()


def answered(scope):
    """Wait for the replies to the page's commands. Their effects show sooner, since a reply waits
    for the disk, and until it comes the same controls take no other command.
    """
    page = getattr(scope, "page", scope)
    page.locator("p.note", has_text=re.compile("…$")).first.wait_for(state="detached", timeout=SLOW)


def press(scope, name):
    answered(scope)
    scope.get_by_role("button", name=name, exact=True).click()


def enter(page, label, text):
    """Type into a field, and press Enter. Returns the field."""
    answered(page)
    field = page.get_by_label(label, exact=True)
    field.fill(text)
    field.press("Enter")
    return field


def tags(page):
    return page.locator("#tags")


def tile(page, channel):
    return page.get_by_role("group", name=channel, exact=True)


def value(page, channel):
    return tile(page, channel).locator(".value")


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def download(page, link="Download CSV"):
    with page.expect_download() as started:
        page.get_by_role("link", name=link).click()
    return list(csv.DictReader(started.value.path().read_text().splitlines()))


def chart_labels(page):
    """For each canvas, the texts of its next painting. None may overlap, or reach beyond it."""
    canvases = page.evaluate("""() => {
        const pen = CanvasRenderingContext2D.prototype;
        const [fillText, found] = [pen.fillText, new Map()];
        pen.fillText = function (text, x, y, ...rest) {
            const size = this.measureText(text);
            const left = x - size.actualBoundingBoxLeft, right = x + size.actualBoundingBoxRight;
            const top = y - size.actualBoundingBoxAscent, end = y + size.actualBoundingBoxDescent;
            const cut = left < -1 || right > this.canvas.clientWidth + 1;
            found.set(this.canvas, found.get(this.canvas) ?? []);
            if (/\\w/.test(text)) found.get(this.canvas).push({ text, left, right, top, end, cut });
            fillText.call(this, text, x, y, ...rest);
        };
        dispatchEvent(new Event("theme"));
        pen.fillText = fillText;
        return [...found.values()];
    }""")
    for labels in canvases:
        assert [label for label in labels if label["cut"]] == []
        for a, b in itertools.combinations(labels, 2):
            beside = a["right"] <= b["left"] or b["right"] <= a["left"]
            assert beside or a["end"] <= b["top"] or b["end"] <= a["top"], (a, b)
    return [[label["text"] for label in labels] for labels in canvases]
