"""The projector and the sensitivity image on a GPU: our own kernels, which CuPy compiles."""
