import pytest


@pytest.fixture(autouse=True)
def _in_few_chunks(few_chunks):
    """These tests repeat many studies of cheap losses."""
