"""Recordings and event logs, in place of live input."""
