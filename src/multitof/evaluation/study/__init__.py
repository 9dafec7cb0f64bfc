"""The evaluation of Ote et al., with more baselines."""
