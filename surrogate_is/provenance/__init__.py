"""Which model a store belongs to: digests of a simulator's code, values and files."""
