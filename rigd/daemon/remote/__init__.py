"""A rig on the broker: commands in, and telemetry, events and replies out."""
