"""How a patient lies in the scanner."""

from multitof.errors import warn

HEAD_FIRST_SUPINE = "HFS"
# The signs that turn the scanner's (x, y, z) into the patient's left, back and head, and back again, as in STIR.
LPS_SIGNS = {"HFS": (1, 1, -1), "HFP": (-1, -1, -1), "FFS": (-1, 1, 1), "FFP": (1, -1, 1)}


def position_of(orientation: str, rotation: str) -> str:
    """From words such as `feet_in` and `prone`. What is not said is taken to be head first and supine."""
    if rotation not in ("", "unknown", "supine", "prone") or orientation == "other":
        warn(f"the patient position '{orientation} {rotation}' is not supported, so NIfTI's axes are those for HFS")
        return HEAD_FIRST_SUPINE
    return ("FF" if orientation.startswith("feet") else "HF") + ("P" if rotation == "prone" else "S")
