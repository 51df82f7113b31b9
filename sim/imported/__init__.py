"""Other people's SUMO scenarios: reading one into a corridor file, and running it on the bench."""
