"""The coincidences that PETsys' TOFPET2 software writes."""
