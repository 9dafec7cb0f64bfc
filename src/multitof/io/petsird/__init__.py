"""PETSIRD list-mode files. Writing them takes the petsird package."""
