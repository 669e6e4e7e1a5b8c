"""From a surrogate to the next runs."""
