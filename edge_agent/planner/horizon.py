"""The time over which greens are planned: steps that lengthen, and count for less, as less is known."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

OUTLOOK_S = 112
DISCOUNT_S = 100.0  # delay this far ahead counts 1/e
AFTERMATH_S = 10.0  # charged to each vehicle that still waits at the end

EDGES = np.array([*range(8), *range(8, 40, 2), *range(40, OUTLOOK_S + 1, 4)])
EDGES_S: Floats = EDGES.astype(np.float32)
STEPS_S: Floats = np.diff(EDGES_S)
MIDDLES_S: Floats = (EDGES_S[:-1] + STEPS_S / 2).astype(np.float32)
DISCOUNTS: Floats = np.exp(-MIDDLES_S / DISCOUNT_S)
WAITS_S: Floats = DISCOUNTS * (STEPS_S + AFTERMATH_S * (EDGES_S[1:] == OUTLOOK_S)).astype(np.float32)
