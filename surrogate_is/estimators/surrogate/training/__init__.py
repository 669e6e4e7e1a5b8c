"""From runs to a surrogate."""
