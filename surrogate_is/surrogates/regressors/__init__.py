"""The built-in scikit-learn regressors."""
