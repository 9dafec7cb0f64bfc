"""PETSIRD list-mode files, through the petsird package."""
