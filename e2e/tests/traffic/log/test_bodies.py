"""Bodies only when they are asked for, and credentials never."""

import json

from providers import whole
from standalone import CHAT, prompt

from ..resources import MESSAGES, RESPONSES, bearer, credential, key, token
from .proxies import id_of, labels, part, priced

CAPTURE = {"captureBodies": True}
ISSUED = "sk-pst-" + "0123456789abcdef" * 4


def everything(database):
    return str(database.sql("SELECT * FROM penstock_records"))


def test_by_default_nothing_that_was_said_is_kept(start, database, new_provider):
    provider = new_provider("private answer")
    gateway = start(priced(provider.url))
    asked = prompt("m", messages=[{"role": "user", "content": "private question"}])
    provider.script(whole({"error": {"message": "cannot answer: private question"}}, 400))
    for reply in [gateway.post(CHAT, asked), gateway.post(CHAT, asked)]:
        part(gateway.api.record(reply), request_body="", response_body="", request_headers={}, response_headers={})
    gateway.api.ingest({"request_body": asked, "response_body": "private answer"})
    assert "private" not in everything(database)


def test_captured_bodies_are_what_the_caller_sent_and_got(start, provider):
    gateway = start(priced(provider.url, responsesApi=False), logging=CAPTURE)
    calls = [(CHAT, prompt("m")), (MESSAGES, prompt("m", max_tokens=9)), (RESPONSES, {"model": "m", "input": "Hi"})]
    for path, body in [(path, body | {"stream": streams}) for path, body in calls for streams in (False, True)]:
        reply = gateway.post(path, body, labels(session_id="s") | {"user-agent": "tests"})
        record = gateway.api.record(reply)
        part(record, request_body=json.dumps(body), response_body=reply.body.decode())
        part(record["request_headers"], **{"user-agent": "tests", "content-type": "application/json"})
        assert record["response_headers"]["x-penstock-request-id"] == id_of(reply)
    entries = gateway.api.read("/api/v1/sessions/s/timeline")["entries"]
    assert [(it["prompt"], it["completion"]) for it in entries] == [("Hi", "Hello")] * 6

    provider.script(whole({"error": {"message": "too long"}}, 400))
    assert "too long" in gateway.api.record(gateway.chat("m"))["metadata"]["error"]


def test_each_body_is_cut_at_the_limit(start, new_provider):
    logging = CAPTURE | {"bodyMaxSize": "1Ki"}
    gateway = start(priced(new_provider("x" * 3000).url), logging=logging, pii={"mode": "Disabled"})
    for streams in (False, True):
        reply = gateway.chat("m", stream=streams, padding="y" * 3000)
        record = gateway.api.record(reply)
        assert (len(record["request_body"]), record["response_body"].encode()) == (1024, reply.body[:1024])
        assert record["metadata"]["bodies_truncated"]
    [id] = gateway.api.ingest({"request_body": "€" * 1000})
    assert gateway.api.record(id)["request_body"] == "€" * 341


def test_files_and_what_is_forwarded_unread_are_not_captured(start, database, provider):
    gateway = start(priced(provider.url, routePrefix="/p"), logging=CAPTURE)
    provider.reply = whole({"text": "heard"})
    form = b'--b\r\ncontent-disposition: form-data; name="model"\r\n\r\nm\r\n'
    form += b'--b\r\ncontent-disposition: form-data; name="file"; filename="a"\r\n\r\nprivate\r\n--b--\r\n'
    heard = gateway.post("/p/v1/audio/transcriptions", form, {"content-type": "multipart/form-data; boundary=b"})
    provider.reply = whole(b"private", headers={"content-type": "audio/mpeg"})
    spoken = gateway.post("/p/v1/audio/speech", {"model": "m", "input": "Hi"})
    forwarded = gateway.post("/p/v1/files/private?private", b"private")
    assert [reply.status for reply in (heard, spoken, forwarded)] == [200] * 3
    gateway.api.reaches(3)
    assert gateway.api.record(forwarded)["request_path"] == "/p/v1"
    assert "private" not in everything(database)


def test_no_credential_reaches_a_record(start, database, provider):
    gateway = start(priced(provider.url), key("app"), logging=CAPTURE, auth={"required": False, "header": "X-Team"})
    own = bearer(token("app"))
    others = dict.fromkeys(["x-api-key", "api-key", "x-goog-api-key", "cookie", "proxy-authorization"], "private")
    provider.script(
        whole({"error": {"message": f"wrong key {credential('p')}"}}, 400, {"set-cookie": "private"}),
        whole({"text": ISSUED}, headers={"set-cookie": "private"}),
    )
    replies = [
        gateway.chat("m", own | others, f"{CHAT}?key=private"),
        gateway.chat("m", own | labels(user_id=token("app"), property_a=ISSUED), content=f"KEY={ISSUED}"),
        gateway.chat("m", {"x-penstock-key": token("app")}),
        gateway.chat("m", own, user=ISSUED),
        gateway.chat(ISSUED, own),
        gateway.get(f"/v1/{ISSUED}", own),
        gateway.get(f"/gw/user:private@{provider.host}/x", own),
    ]
    gateway.api.ingest({"request_body": ISSUED, "path": "/v1/chat?key=private"})
    gateway.api.reaches(len(replies) + 1)
    assert "KEY=sk-pst-[REDACTED]" in gateway.api.record(replies[1])["request_body"]
    stored = everything(database)
    assert [text for text in ("private", ISSUED, token("app"), credential("p")) if text in stored] == []
