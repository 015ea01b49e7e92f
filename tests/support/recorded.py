"""Records made in virtual time."""

import time

from rigd.storage.recorder import Recording, Taken
from tests.support.bench import Bench


class Recorded(Bench):
    def __init__(self, path, began=None, **options):
        super().__init__(**options)
        self.began = began or time.time()
        self.recording = Recording(path, self.rig, {"mode": options.get("mode", "auto")})

    def step(self, *commands, **options):
        sample = super().step(*commands, **options)
        when = self.began + sample.t
        state = self.core.saved() if self.tick % 600 == 599 else None
        taken = Taken(self.tick, self.tick, when, sample, commands, (), {}, False, state)
        self.recording.add(taken)
        while self.events:
            self.recording.add({"time": when, **self.events.pop(0)})
        if self.tick % 250 == 0:
            self.recording.flush()
        return sample

    def close(self):
        self.recording.flush()
        self.recording.close()
