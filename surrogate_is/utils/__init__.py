"""Checks, labels and numbers as text: small helpers that every layer may use."""
