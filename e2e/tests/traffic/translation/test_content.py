"""Text, images, documents, output formats and cache markers in a request."""

import json

import pytest

from .bench import as_text, under
from .callers import HI, PAIRS, SCHEMA, tools

DATA, MARKER = "c29tZSBieXRlcw==", {"type": "ephemeral", "ttl": "1h"}
PNG, PDF = f"data:image/png;base64,{DATA}", f"data:application/pdf;base64,{DATA}"
IMAGES = {
    "chat": {"type": "image_url", "image_url": {"url": PNG}},
    "responses": {"type": "input_image", "image_url": PNG, "detail": "auto"},
    "anthropic": {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": DATA}},
    "gemini": {"inlineData": {"mimeType": "image/png", "data": DATA}},
    "bedrock": {"image": {"format": "png", "source": {"bytes": DATA}}},
    "ollama": {"role": "user", "content": "", "images": [DATA]},
}
DOCUMENTS = {
    "chat": {"type": "file", "file": {"file_data": PDF}},
    "responses": {"type": "input_file", "file_data": PDF},
    "anthropic": {"type": "document", "source": {"type": "base64", "media_type": "application/pdf", "data": DATA}},
}
OUTPUTS = {
    "chat": {"response_format": {"type": "json_schema", "json_schema": {"name": "place", "schema": SCHEMA}}},
    "responses": {"text": {"format": {"type": "json_schema", "name": "place", "schema": SCHEMA}}},
    "anthropic": {"output_config": {"format": {"type": "json_schema", "schema": SCHEMA}}},
}


def turn(role, content):
    return {"role": role, "content": content}


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_system_text_goes_where_the_upstream_has_it(bench, caller, format):
    if caller == "anthropic":
        sent = bench.sent(caller, format, system=[{"type": "text", "text": it} for it in ("Be brief", "Be kind")])
    else:
        sent = bench.sent(caller, format, [turn("system", "Be brief"), turn("developer", "Be kind"), *HI])
    key = {"responses": "instructions", "gemini": "systemInstruction"}.get(format, "system")
    system = as_text(sent.get(key) or [it for it in sent["messages"] if it["role"] == "system"])
    assert system.index("Be brief") < system.index("Be kind")
    assert as_text(sent).count("Be ") == 2


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_an_image_arrives_in_the_upstreams_form(bench, caller, format):
    sent = bench.sent(caller, format, [turn("user", [IMAGES[caller]])])
    assert as_text(IMAGES[format]).rstrip("}") in as_text(sent)


@pytest.mark.parametrize("format", ["chat", "responses", "gemini", "bedrock", "ollama"])
def test_an_image_in_a_tools_result_is_not_lost(bench, format):
    call = {"type": "tool_use", "id": "x", "name": "screenshot", "input": {}}
    result = {"type": "tool_result", "tool_use_id": "x", "content": [IMAGES["anthropic"]]}
    assert DATA in as_text(bench.sent("anthropic", format, [*HI, turn("assistant", [call]), turn("user", [result])]))


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_a_pdf_arrives_or_is_refused(bench, caller, format):
    history = [*HI, turn("user", [DOCUMENTS[caller]])]
    if format == "ollama":
        assert "document" in bench.refusal(caller, format, history)
    else:
        sent = as_text(bench.sent(caller, format, history))
        assert DATA in sent
        assert ('"format": "pdf"' if format == "bedrock" else "application/pdf") in sent


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_an_output_schema_arrives_unchanged(bench, caller, format):
    key = {"gemini": "responseJsonSchema", "ollama": "format"}.get(format, "schema")
    [schema] = under(key, bench.sent(caller, format, **OUTPUTS[caller]))
    assert (json.loads(schema) if format == "bedrock" else schema) == SCHEMA


@pytest.mark.parametrize("format", ["anthropic", "bedrock", "gemini"])
def test_blank_text_is_left_out_and_the_calls_stay(bench, format):
    call = {"id": "x", "type": "function", "function": {"name": "clock", "arguments": "{}"}}
    history = [turn("system", ""), *HI, turn("assistant", " "), *HI, turn("assistant", "") | {"tool_calls": [call]}]
    sent = bench.sent("chat", format, [*history, turn("tool", "noon") | {"tool_call_id": "x"}])
    assert all(text.strip() for text in under("text", sent))
    assert [role == "user" for role in under("role", sent)] == [True, False, True]
    assert "clock" in under("name", sent)


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_a_blank_last_turn_does_not_make_the_model_continue_its_own(bench, caller, format):
    history = [*HI, turn("assistant", "Hello")]
    assert under("role", bench.sent(caller, format, [*history, turn("user", "")]))[-1] == "user"
    assert under("role", bench.sent(caller, format, history))[-1] != "user"


def marked(caller):
    history = [turn(role, [{"type": "text", "text": role, "cache_control": MARKER}]) for role in ("system", "user")]
    declared = {"tools": [tool | {"cache_control": MARKER} for tool in tools(caller, "clock")]}
    if caller == "anthropic":
        return declared | {"system": history[0]["content"], "history": history[1:]}
    return declared | {"history": history}


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_cache_markers_are_kept_or_named_as_dropped(bench, caller, format):
    sent = bench.sent(caller, format, **marked(caller))
    if format == "anthropic":
        assert [under("cache_control", sent[key]) for key in ("system", "messages", "tools")] == [[MARKER]] * 3
    elif format == "bedrock":
        points = [under("cachePoint", sent[key]) for key in ("system", "messages", "toolConfig")]
        assert points == [[{"type": "default", "ttl": "1h"}]] * 3
    else:
        assert (under("cache_control", sent), bench.dropped) == ([], {"cache_control"})
