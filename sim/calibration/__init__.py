"""Checks of the bench itself, against the corridor file, SUMO's own controller and the HCM."""
