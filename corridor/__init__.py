"""The domain: signals, lane groups, rings and barriers, plans and their rules."""
