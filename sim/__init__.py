"""The test bench: controller emulator, SUMO traffic, studies and reports."""
