"""An operator at work in Chromium, against the real daemon and Mosquitto. A rig for each test."""

import re
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from tests.support.lab import quick_heater, shipped
from tests.support.programs import wait_for
from tests.web.support import Dashboard, download, enter, press, region, tags, value


@pytest.fixture
def site(lab):
    spy, dashboard = lab.spy("rigd/+/cmd/#"), Dashboard(lab)

    def run(name):
        """That heater, beside a tank."""
        tank = shipped("pressure-tank", name="tank", period=0.5)
        lab.daemon(quick_heater(name=name, start="auto"), tank)

    yield SimpleNamespace(url=dashboard.url, client=lab.client(), spy=spy, run=run)
    assert "Traceback" not in dashboard.process.stderr


def line_ends(page):
    """Where the first chart's blue line starts and ends, from 0 to 1."""
    return page.evaluate("""() => {
        const canvas = document.querySelector(".chart canvas");
        const { width, height } = canvas;
        const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
        const xs = [];
        for (let i = 0; i < data.length; i += 4)
            if (data[i + 3] > 200 && data[i + 2] - data[i] > 80) xs.push((i / 4) % width);
        return xs.length ? [Math.min(...xs) / width, Math.max(...xs) / width] : null;
    }""")


def test_the_trend_moves_and_survives_a_reload(site, visitor):
    site.run("watched")
    visitor.requests = []
    page = visitor.open(site.url, "watched&span=120")
    expect(page.locator(".trends")).to_have_attribute("aria-busy", "false")
    start, _ = wait_for(lambda: line_ends(page))
    wait_for(lambda: line_ends(page)[0] < start - 0.005 and line_ends(page)[1] > 0.97)
    before = download(page)
    assert list(before[0])[:4] == ["time", "t", "mode", "temperature"]
    assert {"temperature.setpoint", "heater", "terms.feedforward"} < before[0].keys()

    page.reload()
    expect(page.locator(".trends")).to_have_attribute("aria-busy", "false")
    assert wait_for(lambda: line_ends(page))[0] < start
    assert before[-1] in download(page)
    expect(page.get_by_role("region", name="Controller terms")).to_contain_text("feedforward")
    expect(page.get_by_role("region", name="Timing")).to_contain_text("Lateness")
    page.get_by_text("Terms and lateness").click()
    expect(page.get_by_role("img", name="Chart of terms")).to_be_visible()
    assert all(url.startswith(site.url) for url in visitor.requests)

    readout, charts = page.locator(".readout"), page.locator(".charts")
    charts.press("+")
    expect(readout).to_contain_text("The last 1 min")
    charts.press("ArrowLeft")
    expect(readout).to_contain_text("Paused")
    charts.press("End")
    expect(readout).to_contain_text("The last 1 min")
    plot = page.locator(".charts .area").first
    plot.hover(position={"x": plot.bounding_box()["width"] - 3, "y": 50})
    for chart in ("temperature", "heater"):  # One cursor serves them all.
        legend = page.locator(".chart", has=page.get_by_role("img", name=f"Chart of {chart}"))
        expect(legend.locator(".key .value").first).to_have_text(re.compile(r"^\d"))
    page.keyboard.down("Shift")
    plot.drag_to(plot, source_position={"x": 50, "y": 50}, target_position={"x": 300, "y": 50})
    page.keyboard.up("Shift")
    expect(page).to_have_url(re.compile(r"span=[123]\d&end=[\d.]+$"))
    plot.dblclick()
    expect(page.get_by_role("button", name="Follow")).to_have_attribute("aria-pressed", "true")
    plot.drag_to(plot, source_position={"x": 50, "y": 50}, target_position={"x": 300, "y": 50})
    expect(page.get_by_role("button", name="Follow")).to_have_attribute("aria-pressed", "false")


def test_a_set_point_takes_effect_and_a_bad_one_is_refused_beside_its_field(site, visitor):
    site.run("moved")
    page = visitor.open(site.url, "moved")
    enter(page, "temperature set-point", "35")
    expect(value(page, "temperature sensor")).to_have_text(re.compile(r"^(34\.9|35\.0)"))
    sent = site.spy.all("cmd/setpoint", "moved")[0]
    assert sent.keys() == {"values", "id", "by", "expires", "if_revision"}

    for typed, complaint in {"95": "outside its limits", "3,5": "use a decimal point"}.items():
        field = enter(page, "temperature set-point", typed)
        expect(field).to_have_accessible_description(re.compile(complaint))
        expect(field).to_have_attribute("aria-invalid", "true")
    field.press("Escape")
    expect(field).to_have_value("35")
    assert site.client.state("moved")["setpoints"] == {"temperature": 35}

    site.client.send("moved", "setpoint", values={"temperature": 36})
    expect(field).to_have_value("36")
    page.get_by_role("button", name="Undo").dblclick(delay=150)
    expect(field).to_have_value("35")
    press(page, "Manual")
    page.get_by_role("textbox", name="heater output").fill("2.5")
    press(page, "Set heater output")
    expect(value(page, "heater output")).to_have_text("2.50")
    expect(region(page, "Operate")).to_contain_text("Now 2.50")
    assert len(site.spy.all("cmd/undo", "moved")) == 1


def test_a_retune_is_rehearsed_tried_and_kept(site, visitor):
    def state():
        return site.client.state("tuned")

    site.run("tuned")
    page = visitor.open(site.url, "tuned")
    expect(enter(page, "tau", "-1")).to_have_accessible_description(re.compile("^[^.]*tau"))
    enter(page, "tau", "0.5")
    review = page.get_by_role("group", name="Review")
    expect(review).to_contain_text("settles in")
    expect(review.get_by_role("img", name="Chart of temperature")).to_be_visible()
    assert state()["params"]["inverse"]["tau"] == 0.3

    enter(page, "Trial time", "600")
    expect(page.get_by_role("timer")).to_contain_text(re.compile(r"reverts in 9 min \d+ s"))
    expect(page.get_by_role("timer")).to_be_in_viewport()
    expect(region(page, "Controller")).to_contain_text("On trial")
    assert state()["params"]["inverse"]["tau"] == 0.5
    press(page, "Keep it")
    wait_for(lambda: state()["history"][-1]["status"] == "applied")
    expect(page.get_by_role("timer")).to_have_count(0)

    page.get_by_label("Controller to show").select_option("pid")
    enter(page, "kc", "-5")
    expect(review).to_contain_text("It fails the rehearsal")
    expect(review.get_by_role("button", name="Apply anyway")).to_be_visible()
    expect(region(page, "Events")).to_contain_text("rehearsal of tune: controller = pid, kc = -5")
    expect(page.locator("main")).not_to_contain_text("force")
    press(page, "Discard")
    press(page, "Switch to it…")
    press(review, "Apply")
    wait_for(lambda: state()["controller"] == "pid")
    assert state()["params"]["pid"]["kc"] == 0.4


def test_stop_and_reset_on_a_phone(site, visitor):
    site.run("stopped")
    page = visitor.open(site.url, "stopped", 360, 640, color_scheme="dark", has_touch=True)
    expect(tags(page)).to_contain_text("Auto")
    expect(page.locator("html")).to_have_attribute("data-theme", "dark")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.get_by_role("region", name="Timing").scroll_into_view_if_needed()
    stop = page.get_by_role("button", name="Stop")
    expect(stop).to_be_in_viewport(ratio=1)

    stop.tap()
    expect(page.locator(".troubles")).to_contain_text("stopped by a stop command")
    expect(value(page, "heater output")).to_have_text("0.00")
    expect(page).to_have_title(re.compile("^TRIPPED"))
    expect(page.get_by_role("button", name="Auto")).to_be_disabled()
    assert site.client.state("stopped")["mode"] == "tripped"

    notices, events, tip = page.locator(".troubles"), region(page, "Events"), ".tip:visible"
    time = re.search(r"\d\d:\d\d:\d\d", notices.inner_text())[0]
    line = re.compile(f"{time}.*stopped by a stop command")
    expect(events.get_by_role("listitem").first).to_contain_text(line)
    expect(events).not_to_contain_text(re.compile("→ tripped|stop command \\("))
    notices.get_by_role("link", name="Show it in the trends").tap()
    expect(page).to_have_url(re.compile(r"&end=[\d.]+&at=[\d.]+$"))
    for _ in range(2):
        expect(page.locator(tip)).to_contain_text(line)
        expect(page.locator(tip)).to_be_in_viewport()
        expect(page.locator(".readout")).to_contain_text("Paused")
        page.reload()
    press(page, "Follow")
    expect(page.locator(tip)).to_have_count(0)
    events.get_by_text("stopped by a stop command").tap()
    expect(page.locator(tip)).to_be_in_viewport()
    area = page.locator(".charts .area").nth(1)
    mark = area.locator(".cursor").bounding_box()["x"] - area.bounding_box()["x"]
    area.tap(position={"x": 5, "y": 60})
    expect(page.locator(tip)).not_to_contain_text("stopped")
    area.tap(position={"x": mark - 12, "y": 4})
    expect(page.locator(tip)).to_contain_text(line)

    page.get_by_role("button", name="Reset").press("Enter")
    expect(tags(page)).to_contain_text("Off")
    page.get_by_role("button", name="Auto").press("Space")
    wait_for(lambda: site.client.state("stopped")["mode"] == "auto")
    expect(page.locator("#urgent")).to_be_empty()


def test_two_operators_cannot_overwrite_each_other_unawares(site, visitor):
    site.run("shared")
    page = visitor.open(site.url, "shared")
    field = page.get_by_label("temperature set-point")
    field.fill("33")
    site.client.send("shared", "setpoint", values={"temperature": 25})
    expect(page.get_by_role("region", name="Changes")).to_contain_text("30 → 25")
    expect(field).to_have_value("33")

    field.press("Enter")
    expect(page.get_by_text("someone changed temperature from 30 to 25")).to_be_visible()
    assert site.client.state("shared")["setpoints"] == {"temperature": 25}
    field.press("Enter")
    wait_for(lambda: site.client.state("shared")["setpoints"] == {"temperature": 33})


def test_one_operators_quick_commands_do_not_refuse_each_other(site, visitor):
    site.run("other")
    page = visitor.open(site.url, "tank")
    expect(page.get_by_label("k1 flow")).to_have_value("0.3622")
    page.get_by_label("pressure set-point").fill("200")
    page.get_by_label("flow set-point").fill("1.2")
    page.locator(".setting:visible").evaluate_all("all => all.forEach(f => f.requestSubmit())")
    wait_for(lambda: site.client.state("tank")["setpoints"] == {"pressure": 200, "flow": 1.2})


def test_a_profile_and_an_experiment_show_their_progress(site, visitor):
    site.run("programmed")
    page = visitor.open(site.url, "programmed")
    notices = page.get_by_role("group", name="Running program", include_hidden=True)
    page.get_by_text("Ramp-and-soak profile").click()
    page.get_by_label("temperature to").fill("34")
    enter(page, "Ramp", "-1")
    ramp = page.get_by_label("Ramp", exact=True)
    expect(ramp).to_have_accessible_description(re.compile("Refused: segment 1, ramp"))
    enter(page, "Ramp", "1.5 min").press("Enter")
    expect(page.get_by_text("Segment 1: temperature to 34 °C over 1 min 30 s.")).to_be_visible()
    assert all(sent["dry_run"] for sent in site.spy.all("cmd/profile", "programmed"))
    press(page, "Start profile")
    expect(notices).to_contain_text(re.compile(r"A profile is running.*[1-9]\d? % of 1 min 30 s"))
    page.get_by_role("button", name="Pause").dblclick(delay=150)
    expect(notices).to_contain_text("A profile is paused")
    press(page, "Abort")
    expect(notices).to_have_text("")
    assert site.spy.all("cmd/continue", "programmed") == []

    page.get_by_text("Experiment", exact=True).click()
    page.get_by_label("Duration").fill("10 min")
    amplitude = enter(page, "Amplitude", "50")
    expect(amplitude).to_have_accessible_description(re.compile("smaller"))
    press(page, "Off")
    expect(tags(page)).to_contain_text("Off")
    enter(page, "Amplitude", "1")
    press(page, "Start experiment")
    expect(notices).to_contain_text("Step experiment running")
    expect(value(page, "heater output")).to_have_text("1.00")

    began = site.client.sample("programmed")["seq"]
    wait_for(lambda: site.client.sample("programmed")["seq"] > began + 3 / 0.05)
    press(page, "Abort")
    result = region(page, "Experiment's result")
    expect(result).to_contain_text("Step experiment aborted")
    page.locator(".charts").press("+")
    heater = [float(row["heater"]) for row in download(page, "Download its data")]
    edge = heater.index(1)
    assert heater[edge - 1] == 0 and heater.count(1) >= 3 / 0.05 / 2
    press(result, "Fit a model")
    expect(result.get_by_text("Fitted", exact=True)).to_be_visible(timeout=120_000)
    expect(result).to_contain_text(re.compile(r"Gain \d"))
    press(result, "Dismiss")
    page.reload()
    press(region(page, "Events"), "Data and fit")
    expect(result).to_contain_text("It moved heater")
