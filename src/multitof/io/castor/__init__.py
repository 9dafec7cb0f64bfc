"""CASToR's list mode and scanners, as its version 3.1.1 reads them."""
