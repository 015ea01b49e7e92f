"""Sensors and outputs for which Linux has a driver, through their files under /sys."""
