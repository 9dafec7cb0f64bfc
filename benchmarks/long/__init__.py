"""What the benchmarks on the scanner `long` share."""
