"""Relays, inhibits and cascades on the dashboard, in Chromium."""

import csv

from playwright.sync_api import expect

from tests.support.lab import shipped
from tests.web.support import Dashboard


def test_the_fridge_shows_its_contacts_and_offers_only_the_setpoints_that_are_free(lab, visitor):
    relay = {"relay": {"min_off": 0, "changeover": 0}}
    data = shipped("fridge", period=0.2, start="auto", actuators={"compressor": relay})
    data["interlocks"]["warm"] = {
        "sensor": "beer",
        "above": 5,
        "action": "inhibit",
        "actuators": ["heater"],
    }
    dashboard = Dashboard(lab)
    lab.daemon(data)
    page = visitor.open(dashboard.url, "fridge")
    expect(page.get_by_role("group", name="compressor output")).to_contain_text("Contact on")
    expect(page.get_by_role("group", name="heater output")).to_contain_text("Inhibited")
    expect(page.get_by_text("inhibits below 0.5")).to_be_visible()
    expect(page.get_by_label("beer set-point")).to_be_visible()
    expect(page.get_by_label("air set-point")).to_be_hidden()
    with page.expect_download() as started:
        page.get_by_role("link", name="Download CSV").click()
    last = list(csv.DictReader(started.value.path().read_text().splitlines()))[-1]
    assert (float(last["compressor.on"]), float(last["heater.on"])) == (1, 0) and "air.raw" in last
    lab.client().select("fridge", "air", force=True)
    expect(page.get_by_label("air set-point")).to_be_visible()
