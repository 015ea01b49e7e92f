"""A stream of bytes to a device, over TCP or a serial port. Modbus and text share it."""
