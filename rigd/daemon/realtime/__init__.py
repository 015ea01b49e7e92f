"""A sample in real time: the clock, the loop and the devices."""
