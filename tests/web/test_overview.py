from playwright.sync_api import expect

from tests.web.support import META, STATE, Dashboard, encoded, pretend


def test_of_three_hundred_rigs_those_in_trouble_come_first_and_any_can_be_found(lab, visitor):
    finding, spy = [{"cause": "x", "message": "too hot"}], lab.spy("nothing")
    for number in range(297):
        for topic, message in {"meta": META, "state": STATE, "status": b"offline"}.items():
            sent = spy.paho.publish(f"rigd/rig-{number:03}/{topic}", encoded(message), 1, True)
        sent.wait_for_publish(30)
    pretend(lab, "a-sound")
    pretend(lab, "y-alarm", state=STATE | {"alarms": finding})
    pretend(lab, "z-trip", state=STATE | {"mode": "tripped", "trips": finding})
    page = visitor.open(Dashboard(lab).url)
    names = page.locator(".rig h2")
    expect(names).to_have_count(300)
    for place, name in ((0, "z-trip"), (1, "y-alarm"), (2, "rig-000"), (299, "a-sound")):
        expect(names.nth(place)).to_have_text(name)
    page.get_by_label("Find a rig").fill("RIG-29")
    expect(names).to_have_count(7)
