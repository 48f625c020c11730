import pytest

from standalone import resource

from .site import Site, gateway, key

USUAL = [
    key("owner", role="Owner"),
    resource("Provider", "mock", type="Mock", models=[{"name": "listed"}]),
    resource("Route", "chat", models=["chat"], targets=[{"provider": "mock", "model": "first"}]),
]


@pytest.fixture
def new_site(run):
    """Serves the key `owner`, a mock and the Route `chat` beside these resources, under a Gateway with this spec."""

    def start(*resources, env=None, home=None, **spec):
        return Site(run([gateway(**spec), *USUAL, *resources], env=env, home=home))

    return start


@pytest.fixture
def site(new_site):
    return new_site()
