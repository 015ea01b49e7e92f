"""The predicted path on the dashboard, in Chromium."""

from playwright.sync_api import expect

from tests.support.lab import quick_heater
from tests.web.support import Dashboard

#: Coloured pixels in the part of the first chart that lies ahead of now.
AHEAD = """() => {
  const canvas = document.querySelector(".charts canvas");
  const { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0.8 * width, 0, 0.15 * width, height - 30);
  let count = 0;
  for (let at = 0; at < data.length; at += 4) count += data[at + 2] - data[at] > 60;
  return count > 10;
}"""


def test_the_path_is_drawn_ahead_of_now_while_an_mpc_is_in_charge(lab, visitor):
    law = {"type": "mpc", "measure": "temperature", "drive": "heater", "horizon": 30}
    dashboard = Dashboard(lab)
    lab.daemon(quick_heater(start="auto", controller="mpc", controllers={"mpc": law}))
    page = visitor.open(dashboard.url, "heater")
    expect(page.get_by_text("and dotted, the prediction")).to_be_visible()
    page.wait_for_function(AHEAD)
    lab.client().select("heater", "pid", force=True)
    expect(page.get_by_text("and dotted, the prediction")).to_be_hidden()
