import pytest


@pytest.fixture(scope="module")
def raw(raw):
    return raw[:24, :64, :64]


@pytest.fixture(scope="module")
def truth(truth):
    return truth[:24, :64, :64]
