"""The street: a SUMO network and demand built from a corridor file, stepped one second at a time."""
