"""What drives a measure: inputs' shares, Euler allocations and design points."""
