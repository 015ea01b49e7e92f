"""Any Python object as a device, in a process of its own."""
