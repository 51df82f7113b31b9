"""A city of stand-in edge agents against real coordinators and a real broker, in real time."""
