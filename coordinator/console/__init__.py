"""The operator console: a JSON API, and one page that uses it."""
