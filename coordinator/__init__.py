"""The central service: it re-optimizes each corridor twice a cycle."""
