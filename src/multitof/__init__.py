"""TOF-PET reconstruction for events with several timing kernels."""
