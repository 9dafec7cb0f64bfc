"""The coincidences that GATE writes, as ROOT or ASCII."""
