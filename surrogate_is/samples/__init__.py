"""Weighted runs, the law that they describe, and intervals from them."""
