"""Instruments that take and answer lines of text."""
