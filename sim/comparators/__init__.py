"""Other ways of timing signals, to show where a gain comes from."""
