"""After the runs: what-ifs and attribution."""
