"""Every endpoint, called with the official SDKs."""

import base64
import struct

import anthropic
import openai
import pytest

import answers
from providers import cut, stream, whole

from .resources import key, mock, route, token, upstream

# The SDK has deprecated completions and translations, which other providers still serve.
pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

HI = [{"role": "user", "content": "Hi"}]
# Not text, and with what looks like a part of a form.
FILE = bytes(range(256)) * 400 + b'\r\n--x\r\nContent-Disposition: form-data; name="model"\r\n\r\nalias\r\n'
ENDPOINTS = ["Chat", "Embeddings", "AudioSpeech", "AudioTranscription", "ImageGeneration"]


@pytest.fixture
def gateway(serve, provider):
    """`alias` is an OpenAI Provider's model `real` at every endpoint, and `claude` is an Anthropic Provider's."""
    real = {"provider": "openai", "model": "real"}
    return serve(
        upstream("openai", provider.url),
        upstream("anthropic", provider.url, "Anthropic", "claude"),
        mock("mock", "mock"),
        *(route(endpoint.lower(), real, models=["alias"], endpoint=endpoint) for endpoint in ENDPOINTS),
        key("app"),
    )


@pytest.fixture
def gpt(gateway):
    http = openai.DefaultHttpxClient(trust_env=False)
    with openai.OpenAI(base_url=f"{gateway.url}/v1", api_key=token("app"), max_retries=0, http_client=http) as client:
        yield client


@pytest.fixture
def claude(gateway):
    http = anthropic.DefaultHttpxClient(trust_env=False)
    with anthropic.Anthropic(base_url=gateway.url, api_key=token("app"), max_retries=0, http_client=http) as client:
        yield client


@pytest.mark.parametrize("model", ["alias", "mock"])
def test_openai_text_endpoints_answer_whole_and_streamed(gpt, model):
    whole = gpt.chat.completions.create(model=model, messages=HI)
    text = whole.choices[0].message.content
    assert text.startswith("Hello")
    assert whole.usage.total_tokens > 0
    chunks = gpt.chat.completions.create(model=model, messages=HI, stream=True)
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == text

    assert gpt.completions.create(model=model, prompt="Hi").choices[0].text == text
    chunks = gpt.completions.create(model=model, prompt="Hi", stream=True)
    assert "".join(chunk.choices[0].text for chunk in chunks) == text

    assert gpt.responses.create(model=model, input="Hi").output_text == text
    events = list(gpt.responses.create(model=model, input="Hi", stream=True))
    assert "".join(event.delta for event in events if event.type == "response.output_text.delta") == text
    assert events[-1].response.output_text == text


@pytest.mark.parametrize("model", ["claude", "mock"])
def test_anthropic_messages_answer_whole_and_streamed(claude, model):
    whole = claude.messages.create(model=model, max_tokens=99, messages=HI)
    assert whole.content[0].text.startswith("Hello")
    with claude.messages.stream(model=model, max_tokens=99, messages=HI) as events:
        streamed = events.get_final_message()
    assert (streamed.content[0].text, streamed.usage.output_tokens) == (
        whole.content[0].text,
        whole.usage.output_tokens,
    )


def test_count_tokens(claude, provider):
    provider.reply = whole({"input_tokens": 42})
    assert claude.messages.count_tokens(model="claude", messages=HI, extra_query={"beta": "true"}).input_tokens == 42
    assert provider.last.target == "/v1/messages/count_tokens?beta=true"
    assert claude.messages.count_tokens(model="mock", messages=HI).input_tokens > 0


def test_embeddings(gpt, provider):
    provider.reply = whole(
        {"data": [{"index": 0, "embedding": base64.b64encode(struct.pack("<2f", 0.5, -1)).decode()}]}
    )
    assert gpt.embeddings.create(model="alias", input="Hi").data[0].embedding == [0.5, -1]
    assert (provider.last.path, provider.last.json["model"]) == ("/v1/embeddings", "real")
    assert len(gpt.embeddings.create(model="mock", input=["a", "b"]).data) == 2


def test_speech(gpt, provider):
    provider.reply = stream(FILE[:1000], FILE[1000:], headers={"content-type": "audio/mpeg"})
    speech = gpt.audio.speech.create(model="alias", voice="alloy", input="Hi")
    assert (speech.content, speech.response.headers["content-type"]) == (FILE, "audio/mpeg")
    assert (provider.last.path, provider.last.json["model"]) == ("/v1/audio/speech", "real")


def test_speech_that_breaks_off_does_not_pass_for_whole(gpt, provider):
    provider.reply = stream(FILE, cut, headers={"content-type": "audio/mpeg"})
    with pytest.raises(openai.APIError):
        gpt.audio.speech.create(model="alias", voice="alloy", input="Hi")


@pytest.mark.parametrize("operation", ["transcriptions", "translations"])
def test_a_form_gets_the_targets_model_and_keeps_its_file(gpt, provider, operation):
    assert getattr(gpt.audio, operation).create(model="alias", file=("a.wav", FILE)).text == "Hello"
    assert provider.last.path == f"/v1/audio/{operation}"
    boundary = provider.last.headers["content-type"].partition("boundary=")[2].encode()
    assert b'name="model"\r\n\r\nreal\r\n--' + boundary in provider.last.body
    assert b"\r\n\r\n" + FILE + b"\r\n--" + boundary in provider.last.body


def test_a_transcription_may_be_plain_text(gpt, provider):
    provider.reply = whole(b"Hello\n", headers={"content-type": "text/plain"})
    assert gpt.audio.transcriptions.create(model="alias", file=("a.wav", FILE), response_format="text") == "Hello\n"


def test_images(gpt, provider):
    provider.reply = whole({"created": 1, "data": [{"b64_json": "A" * 3_000_000}]})
    assert len(gpt.images.generate(model="alias", prompt="A dam").data[0].b64_json) == 3_000_000
    assert (provider.last.path, provider.last.json["model"]) == ("/v1/images/generations", "real")
    assert gpt.images.edit(model="alias", prompt="A dam", image=("a.png", FILE)).created == 1
    assert provider.last.path == "/v1/images/edits"
    assert FILE in provider.last.body


def test_both_sdks_read_the_list_of_models(gpt, claude):
    for client in (gpt, claude):
        assert [model.id for model in client.models.list()] == ["alias", "claude", "mock"]
        assert client.models.retrieve("alias").id == "alias"


def test_both_sdks_raise_their_own_errors(gpt, claude):
    with pytest.raises(openai.AuthenticationError) as raised:
        gpt.with_options(api_key="wrong").chat.completions.create(model="alias", messages=HI)
    assert raised.value.code == "invalid_api_key"
    with pytest.raises(anthropic.NotFoundError, match="typo::m"):
        claude.messages.create(model="typo::m", max_tokens=9, messages=HI)


def test_keep_alives_do_not_disturb_the_sdks(gpt, claude, provider):
    for events in (answers.completion_events("Hello"), answers.message_events("Hello")):
        provider.script(stream(*(b": keep-alive\n\n" + event for event in events)))
    chunks = gpt.chat.completions.create(model="alias", messages=HI, stream=True)
    assert [chunk.choices[0].delta.content for chunk in chunks] == ["He", "llo"]
    with claude.messages.stream(model="claude", max_tokens=9, messages=HI) as events:
        assert events.get_final_text() == "Hello"


def test_the_sdks_raise_when_a_stream_is_cut(gpt, claude, provider):
    for events in (answers.completion_events("Hi"), answers.response_events("Hi"), answers.message_events("Hi")):
        provider.script(stream(*events[:-1]))
    with pytest.raises(openai.APIError, match="end marker"):
        list(gpt.chat.completions.create(model="alias", messages=HI, stream=True))
    with pytest.raises(openai.APIError, match="end marker"):
        list(gpt.responses.create(model="alias", input="Hi", stream=True))
    with pytest.raises(anthropic.APIError, match="end marker"):
        list(claude.messages.create(model="claude", max_tokens=9, messages=HI, stream=True))
