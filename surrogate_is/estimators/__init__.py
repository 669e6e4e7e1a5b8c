"""The estimators, one per file, and the driver that runs them all."""
