"""`penstock status`, `history`, `diff` and `release`."""

import json
import re

import pytest
import yaml

from standalone import as_yaml, digest
from testcluster import CommandError

from .manifests import gated, gateway, hashed_key, mock, pinning, route, secret
from .observing import ask, proxy, reaches, serve

PAID = mock(mode="Managed", credentialRef={"name": "vendor", "key": "key"})
OLD, NEW = [gated(), PAID, route(), route("removed")], [gated(), PAID, route(to="v2"), route("added")]


def as_json(namespace, *arguments, stdin=""):
    return json.loads(namespace.penstock(*arguments, "-o", "json", stdin=stdin))


@pytest.fixture
def released_twice(namespace):
    serve(namespace, secret("vendor", key="a-credential"), *OLD, pinning(1, OLD))
    namespace.kubectl("delete", "route/removed")
    serve(namespace, *NEW, pinning(2, NEW, author="ada", changeRef="change 7", description="Use v2"))


def test_status_and_history_say_what_is_and_was_served(namespace, released_twice):
    namespace.apply(route("held"))
    reaches(namespace, "ReleaseGate", "route/held")
    status = as_json(namespace, "status")
    assert (status["digest"], status["release"]) == (digest(NEW), "r2")
    assert [(each["name"], each["reason"]) for each in status["resources"] if not each["ready"]] == [
        ("held", "ReleaseGate")
    ]
    text = namespace.penstock("status")
    assert f"serves {digest(NEW)} under Release r2" in text
    assert re.search(r"^Route/held +false +ReleaseGate +Held", text, re.MULTILINE)

    history = as_json(namespace, "history")
    assert [(each["digest"], each["release"], each["author"], each["changeRef"]) for each in history] == [
        (digest(NEW), "r2", "ada", "change 7"),
        (digest(OLD), "r1", None, None),
    ]
    assert namespace.penstock("history").splitlines()[1].split(maxsplit=3) == [
        history[0]["time"],
        "r2",
        digest(NEW),
        "Use v2, ada, change 7",
    ]


def test_diff_compares_releases_digests_and_files_by_field(namespace, released_twice):
    between = namespace.penstock("diff", "r1", "r2")
    assert [line.partition(":")[0] for line in between.splitlines()] == [
        "+ Route/added",
        "~ Route/chat targets[0].model",
        "- Route/removed",
    ]
    assert namespace.penstock("diff", digest(OLD)[:15]) == between
    assert namespace.penstock("diff", "-f", "-", stdin=as_yaml(NEW)) == "No difference\n"

    files = as_yaml([gated(), PAID, route(to="v3"), route("added"), secret("vendor", key="another-credential")])
    assert as_json(namespace, "diff", "-f", "-", stdin=files) == [
        {"resource": "Route/chat", "field": "targets[0].model", "from": "v2", "to": "v3"}
    ]
    with pytest.raises(CommandError, match="history has nothing for r9"):
        namespace.penstock("diff", "r9")


def test_release_rolls_back_opens_and_publishes(namespace, released_twice):
    pod = proxy(namespace)
    printed = yaml.safe_load(namespace.penstock("release", "rollback", "--print", "-m", "no", "--author", "ada"))
    assert printed == pinning(3, OLD, description="no", author="ada")
    assert not namespace.get("release", "r3")

    def release(*arguments):
        made = as_json(namespace, "release", *arguments)
        reaches(namespace, "Serving", f"release/{made['metadata']['name']}")
        return made

    assert (release("rollback"), ask(pod)) == (pinning(3, OLD), "v1")
    assert (release("rollback", "r2"), ask(pod)) == (pinning(4, NEW), "v2")
    assert release("open")["spec"] == {"sequence": 5, "state": "Active"}
    serve(namespace, route(to="v3"))
    assert release("publish") == pinning(6, [gated(), PAID, route(to="v3"), route("added")])
    namespace.apply(route(to="v4"))
    reaches(namespace, "ReleaseGate", "route/chat")
    assert ask(pod) == "v3"


def test_commands_that_cannot_work_say_why(namespace):
    for command in (["status"], ["history"], ["export"], ["release", "open"], ["diff", "r1"]):
        with pytest.raises(CommandError, match=f"there is no Gateway penstock in {namespace.name}"):
            namespace.penstock(*command)

    namespace.apply(gateway(deployment={"replicas": 0}), gated(name="other", deployment={"replicas": 0}))
    with pytest.raises(CommandError, match="releasePolicy Immediate"):
        namespace.penstock("release", "open")
    with pytest.raises(CommandError, match="no earlier configuration"):
        namespace.penstock("release", "rollback", "--gateway=other")
    assert namespace.items("releases") == []


def test_status_says_that_no_operator_runs_and_which_deleted_keys_still_work(cluster, namespace):
    serve(namespace, gateway(), hashed_key("leaked"))
    assert "Warning" not in namespace.penstock("status")
    assert as_json(namespace, "status")["operator"] == "running"
    cluster.stop_operator()
    try:
        namespace.kubectl("delete", "gatewaykey", "leaked")
        text, status = namespace.penstock("status"), as_json(namespace, "status")
    finally:
        cluster.start_operator()
    assert "no operator runs" in text
    assert (status["operator"], status["deletedKeysStillServed"]) == ("absent", ["leaked"])
