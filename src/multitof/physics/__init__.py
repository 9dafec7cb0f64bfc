"""Cross-sections and materials, for the simulator and the corrections."""
