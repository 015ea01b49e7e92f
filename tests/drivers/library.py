"""A vendor's library. Its instrument is a folder, so that a test can see and spoil it."""

import ctypes
import os
import subprocess
import time
from pathlib import Path


class Instrument:
    def __init__(self, folder):
        self._folder = Path(folder)
        print("a library that talks")
        self._note("made", os.getpid())
        self._reach("make")
        self.channels = {1: self, "main": self}
        self.plain = 0.0

    def _note(self, what, value=""):
        with (self._folder / "calls").open("a") as file:
            file.write(f"{what} {value}\n")

    def _reach(self, what):
        """A file named `fault` holds what goes wrong, in which calls, and whether only once."""
        try:
            fault, where, *once = (self._folder / "fault").read_text().split()
        except (FileNotFoundError, ValueError):
            return
        if where != what and (where != "all" or what == "make"):
            return
        if once:
            (self._folder / "fault").unlink()
        self._note(fault)
        if fault == "hang":
            ctypes.PyDLL(None).sleep(3600)  # It keeps the interpreter's lock, too.
        elif fault == "crash":
            ctypes.string_at(0)
        elif fault == "exit":
            raise SystemExit(3)
        elif fault == "raise":
            raise OSError("the port has gone")

    @property
    def level(self):
        self._reach("get")
        return float((self._folder / "level").read_text())

    @property
    def power(self):
        return float((self._folder / "power").read_text())

    @power.setter
    def power(self, value):
        self._reach("set")
        self._note("power", repr(value))
        (self._folder / "new").write_text(str(float(value)))
        (self._folder / "new").replace(self._folder / "power")

    def note(self, *arguments, **keywords):
        self._note("note", f"{arguments} {keywords}")

    def give(self, value):
        return value

    def slowly(self, seconds):
        time.sleep(seconds)
        return seconds

    def start_helper(self):
        self._note("helper", subprocess.Popen(["sleep", "600"]).pid)


class Locked(Instrument):
    """Each new object has to put it under remote control."""

    _is_remote = False

    def unlock(self):
        self._is_remote = True

    def _reach(self, what):
        if what == "set" and not self._is_remote:
            raise OSError("it is under local control")
        super()._reach(what)
