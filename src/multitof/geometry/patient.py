"""How a patient lies in the scanner."""

HEAD_FIRST_SUPINE = "HFS"
# The signs that turn the scanner's (x, y, z) into the patient's left, back and head, and back again, as in STIR.
LPS_SIGNS = {"HFS": (1, 1, -1), "HFP": (-1, -1, -1), "FFS": (-1, 1, 1), "FFP": (1, -1, 1)}
