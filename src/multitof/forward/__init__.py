"""The forward model of a scan, from which its data terms, samples and histograms are made."""
