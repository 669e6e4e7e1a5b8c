"""The four papers' figures beside ours, and a comparison of all estimators."""
