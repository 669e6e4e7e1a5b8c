"""Where runs are made: here, on joblib's workers, or on an executor."""
