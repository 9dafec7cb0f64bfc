"""A scanner's efficiencies, from a scan of a known phantom."""
