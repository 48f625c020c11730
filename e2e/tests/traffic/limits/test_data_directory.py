"""A data directory serves one process at a time."""

from standalone import ANY_PORTS, penstock

from ..resources import key
from .accounts import priced, statuses


def test_a_second_run_on_one_data_directory_refuses_to_start(start, provider):
    resources = priced(provider.url), key("k", limits={"costPerMonth": "2"})
    first = start(*resources)
    assert statuses(first, 2) == [200, 200]

    second = penstock("run", "-f", first.manifests, "--data-dir", first.data, *ANY_PORTS)
    assert second.returncode == 1
    assert f"another `penstock run` is using the data directory {first.data}" in second.stderr
    assert "--data-dir" in second.stderr

    first.process.terminate()
    assert first.process.wait(30) == 0
    assert statuses(start(*resources, home=first.home), 1) == [402]


def test_a_killed_run_leaves_the_data_directory_free(start, provider):
    resources = priced(provider.url), key("k")
    first = start(*resources)
    first.stop()
    assert statuses(start(*resources, home=first.home), 1) == [200]
