"""An actuated ring-and-barrier controller that answers NTCIP 1202."""

from sim.emulator.controller import Controller
from sim.emulator.link import MemoryLink
from sim.emulator.options import HOLD_TIMER, EmulatorOptions

__all__ = ["HOLD_TIMER", "Controller", "EmulatorOptions", "MemoryLink"]
