import pytest

from mkrem_plugin import ImageGrid
from mkrem_plugin.evaluation import brain_phantom, simulate


@pytest.fixture(scope="session")
def scan():
    """A small slice with a lesion that the guide lacks."""
    return simulate(brain_phantom(ImageGrid((56, 56), 4.0)).with_lesion(diameter=14), counts=150_000)
