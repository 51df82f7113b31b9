"""Operators' orders, alarms and the history."""
