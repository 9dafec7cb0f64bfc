"""How each source's axes map to the scanner's. docs/coordinates.md has the same as a table.

DICOM's axes are the patient's: towards the left, the back and the head (LPS). ITK's world, and so MetaImage's, is
that too, and NIfTI's has x and y reversed (RAS). How those lie in the scanner depends on the patient's position. GATE
takes ITK's world for the scanner's own, which no patient's position does: all four have the other handedness.
Interfile is on the scanner's axes.
"""

import numpy as np

from multitof.errors import one_of, warn

HEAD_FIRST_SUPINE, GATE_WORLD = "HFS", "GATE"
# The signs that turn the scanner's (x, y, z) into LPS, and back again. The patients' are STIR's.
LPS_SIGNS = {"HFS": (1, 1, -1), "HFP": (-1, -1, -1), "FFS": (-1, 1, 1), "FFP": (1, -1, 1), GATE_WORLD: (1, 1, 1)}
PATIENT_POSITIONS = tuple(position for position in LPS_SIGNS if position != GATE_WORLD)
LPS_TO_RAS = np.array([-1, -1, 1])


def lps_signs(position: str) -> np.ndarray:
    return np.array(LPS_SIGNS[one_of("patient_position", position, list(LPS_SIGNS))])


def position_of(orientation: str, rotation: str) -> str:
    """From words such as `feet_in` and `prone`. What is not said is taken to be head first and supine."""
    if rotation not in ("", "unknown", "supine", "prone") or orientation == "other":
        warn(f"the patient position '{orientation} {rotation}' is not supported, so NIfTI's axes are those for HFS")
        return HEAD_FIRST_SUPINE
    return ("FF" if orientation.startswith("feet") else "HF") + ("P" if rotation == "prone" else "S")
