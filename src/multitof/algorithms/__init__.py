"""The solvers, each written once against the data terms."""
