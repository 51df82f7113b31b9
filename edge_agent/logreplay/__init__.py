"""Queue estimates from a high-resolution event log, in place of polling."""
