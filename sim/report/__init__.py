"""Self-contained HTML reports of runs and studies: no script, and nothing loaded from elsewhere."""
