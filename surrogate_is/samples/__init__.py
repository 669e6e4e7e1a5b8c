"""Weighted runs, the control variates that they correct, and intervals."""
