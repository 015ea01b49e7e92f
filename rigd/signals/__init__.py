"""The stages of a reading and of an output. Each is pure, and declares its own keys."""
