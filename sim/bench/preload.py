"""Imported once by the fork server, so that each run starts with its libraries loaded and the model compiled."""

import gc
import importlib

gc.disable()  # Nearly all that is made here is kept, so collections would only look it over again and again.
importlib.import_module("sim.bench.loop")
importlib.import_module("coordinator.stages.job").warm_up()
gc.freeze()
gc.enable()
