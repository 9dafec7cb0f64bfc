"""The parts of `wide_trial.py`."""
