"""`rigd notify` as a process, with Mosquitto, a web hook and a mail server."""

import contextlib
import json
import signal
from pathlib import Path

import pytest

from rigd.notify import memory
from rigd.notify.destinations import Destination
from rigd.notify.notice import Notice
from tests.support.inboxes import SECRET, Hook, mail_server
from tests.support.lab import quick_heater
from tests.support.programs import RIGD, rigd, wait_for


@pytest.fixture
def hook():
    with contextlib.closing(Hook()) as made:
        yield made


def notifier(lab, *flags):
    process = lab.start(*RIGD, "notify", "--broker", lab.url, "--state-dir", lab.state_dir, *flags)
    wait_for(lambda: "connected" in process.stderr, what=lambda: process.stderr)
    return process


def test_a_trial_and_bad_urls_show_no_secret(hook, tmp_path):
    (file := tmp_path / "urls").write_bytes(f"\ufeff# night\r\n\r\n {hook.url} \r\n".encode())
    runs = [rigd("notify", "--test", "--to-file", file)]
    runs.append(rigd("notify", "--test", env={"RIGD_NOTIFY_TO": hook.url}))
    assert len(hook.titled("test")) == 2
    hook.status = 500
    runs.append(rigd("notify", "--test", "--to", hook.url, code=1))
    runs.append(rigd("notify", "--test", "--to", hook.url, "--to", f"nonesuch://{SECRET}", code=2))
    runs.append(rigd("notify", "--test", "--to-file", hook.url, code=2))
    assert "NOT sent" in runs[2].stdout and "--to number 2" in runs[3].stderr
    assert SECRET not in "".join(run.stdout + run.stderr for run in runs)


@pytest.mark.filterwarnings("ignore:.imghdr. is deprecated")
def test_a_chat_gets_no_markup():
    """Nothing is sent."""
    chat = Destination("slack://T1JJ3T3L2/A1BRTD4JD/TIiajkdnlazkcOXrIdevi7FQ", "here")
    text = chat._plain("<!channel> @everyone [a](http://b) operator@bench")
    assert (
        not any(mark in text for mark in ("<", ">", "@everyone", "](")) and "operator@bench" in text
    )


@pytest.mark.filterwarnings("ignore:.imghdr. is deprecated")
@pytest.mark.parametrize(("scheme", "longest"), [("mmost", 4000), ("rocket", 1000)])
def test_a_chat_gets_no_mention_and_no_more_than_it_takes(hook, scheme, longest):
    place = hook.url.split("/")[2]
    url = {"mmost": f"mmost://{place}/token", "rocket": f"rocket://web/token@{place}/#lab"}[scheme]
    text = "by @all (@Here) _@channel @**all** @anna <at>x</at> me@bench " + "long " * 2000
    assert Destination(url, "here").send(Notice("tripped", text, "failure"), set())
    got = hook.messages[0]["text"]
    assert len(got) <= longest and "me@bench" in got and "<" not in got
    assert got.count("@") == got.count("@\u200b") + 1


@pytest.mark.parametrize("key", ["to", "cc", "bcc"])
@pytest.mark.thinned(2)
def test_a_refused_recipient_makes_no_other_wait_or_get_a_mail_twice(lab, key):
    client, refused = lab.client(), {"gone@lab.example"}
    lab.daemon(quick_heater())
    with mail_server(refused) as (address, mails):
        url = address + ("," if key == "to" else f"&{key}=") + "gone@lab.example"
        first = notifier(lab, "--to", url, "--after", 600)
        for count in (1, 2):
            client.stop("heater")
            wait_for(lambda: first.stderr.count("only some recipients") == count)  # noqa: B023
            client.reset("heater")
        first.end()
        refused.clear()
        second = notifier(lab, "--to", url, "--after", 600)
        wait_for(lambda: second.stderr.count("sent to the other") == 2, what=lambda: second.stderr)
    assert [mail["To"] for mail in mails] == ["night@lab.example"] * 2 + ["gone@lab.example"] * 2
    assert "lab.example" not in next(lab.state_dir.glob("notify-*.json")).read_text()


@pytest.mark.parametrize("number", [1, 2])
def test_the_notifiers_file_of_each_format_opens_whole(number):
    path = Path(__file__).parents[1] / f"formats/notify-{number}/notify.json"
    known, complaint = memory.load(path)
    stored = {"partly_sent": {}} | json.loads(path.read_text()) | {"format": 2}
    assert (json.loads(known.model_dump_json()), complaint) == (stored, None)


def test_a_quick_clean_restart_that_leaves_the_rig_off_is_told(lab, hook):
    daemon = lab.daemon(data := quick_heater())
    notifier(lab, "--to", hook.url, "--after", 600)
    lab.client().mode("heater", "auto")
    daemon.end()
    lab.daemon(data)
    assert "The rig is off now" in hook.awaited("restarted, and is off")


def test_trips_reach_both_are_retried_and_are_caught_up_on(lab, hook):
    client = lab.client()
    lab.daemon(quick_heater(start="auto"))
    with mail_server() as (address, mails):
        flags = "--to", hook.url, "--to", f"{address}&format=html", "--after", 600
        first, hook.status = notifier(lab, *flags), 503
        wait_for(
            lambda: any('"seen":1' in f.read_text() for f in lab.state_dir.glob("notify-*.json"))
        )
        client.send("heater", "stop", by="<b>night</b>\nBcc: x@y.example")
        (mail,) = wait_for(lambda: hook.refused and mails)
        assert mail["Subject"] == "heater (simulated): TRIPPED (stop)" and not mail["Bcc"]
        html = mail.get_body(("html",)).get_content()
        assert "&lt;b&gt;night" in html and "<b>" not in html
        wait_for(lambda: first.stderr.count("sent to") == 1)
        assert first.end() == 0

        client.reset("heater")
        client.send("heater", "stop", by="unheard")
        client.reset("heater")
        client.mode("heater", "auto")
        client.profile("heater", [{"to": {"temperature": 31}, "soak": 0.1}])
        hook.status, second = 200, notifier(lab, *flags)
        assert "temperature" in hook.awaited("TRIPPED") and "night" in hook.messages[0]["message"]
        assert "unheard" in hook.awaited("TRIPPED", 2)
        hook.awaited("profile finished")
        wait_for(lambda: len(mails) == 3)
    kept = "".join(file.read_text() for file in lab.state_dir.glob("notify-*.json"))
    assert len(hook.messages) == 3 and SECRET not in first.stderr + second.stderr + kept


def test_a_dead_daemon_and_a_lost_broker(lab, hook):
    daemon = lab.daemon(quick_heater(start="auto"))
    notifier(lab, "--to", hook.url, "--after", 0.5)
    wait_for(lambda: any('"seen":1' in f.read_text() for f in lab.state_dir.glob("notify-*.json")))
    daemon.end(signal.SIGKILL)
    assert "may still be on" in hook.awaited("daemon is offline")
    lost = len(hook.titled("broker is lost"))
    lab.broker.end()
    assert "Not watched: heater" in hook.awaited("broker is lost", lost + 1)
    lab.start_broker()
    hook.awaited("broker is back", lost + 1)
