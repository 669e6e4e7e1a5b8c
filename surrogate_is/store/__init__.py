"""The record of a study, in memory and on disk."""
