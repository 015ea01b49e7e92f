"""A client that tells people what has happened to their rigs."""
