"""Image grids, scanners and sinogram layouts."""
