import pytest
from browsing import chromium


@pytest.fixture(scope="module")
def browser(unavailable):
    with chromium(unavailable) as browser:
        yield browser
