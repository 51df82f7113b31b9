"""Imported once by the fork server, so that each run starts with its libraries loaded and the model compiled."""

import importlib

from coordinator.stages.job import warm_up

importlib.import_module("sim.bench.loop")
warm_up()
