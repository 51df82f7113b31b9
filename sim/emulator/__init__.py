"""An actuated ring-and-barrier controller that answers NTCIP 1202."""

from sim.emulator.controller import Controller
from sim.emulator.link import MemoryLink
from sim.emulator.options import EmulatorOptions

__all__ = ["Controller", "EmulatorOptions", "MemoryLink"]
