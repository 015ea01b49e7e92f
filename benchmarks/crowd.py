"""Company for a rig that is being timed: all that could hold its daemon up."""

import os
from pathlib import Path

from benchmarks.history import record_a_week
from tests.drivers import library
from tests.support.lab import Lab, shipped
from tests.support.programs import free_port
from tests.web.support import Dashboard


class Crowd:
    """A rig under `mpc` with a week's record, which a dashboard fetches; and a hung device."""

    def __init__(self, lab: Lab) -> None:
        device = {"io": {"url": f"tcp://127.0.0.1:{free_port()}"}}
        predictive = shipped("water-heater", controller="mpc", start="auto", devices=device)
        lab.plant(predictive)
        record_a_week(lab.state_dir / "water-heater" / "record.sqlite")
        (lab.folder / "fault").write_text("hang all")
        os.environ["PYTHONPATH"] = str(Path(library.__file__).parent)
        instrument = {"factory": "library:Instrument", "args": {"folder": str(lab.folder)}}
        hung = {
            "name": "hung",
            "period": 0.1,
            "devices": {"io": {"driver": "python", "timeout": 1, **instrument}},
            "sensors": {"level": {"io": {"device": "io", "get": "level"}}},
            "actuators": {
                "power": {"limits": [0, 1], "safe": 0, "io": {"device": "io", "set": "power"}}
            },
        }
        self.rigs, self._lab, self.dashboard = [predictive, hung], lab, Dashboard(lab)

    def check(self) -> None:
        """That both rigs are as they are meant to be."""
        client = self._lab.client()
        assert client.state("water-heater")["mode"] == "auto"
        assert client.sample("hung")["quality"]["level"] != "good"
