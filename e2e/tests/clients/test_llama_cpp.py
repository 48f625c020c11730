"""A real llama.cpp server answers the three SDK interfaces through the gateway, as it answers when asked directly."""

import json
import re
import subprocess
from dataclasses import dataclass

import anthropic
import openai
import pytest
from traffic.resources import upstream

from installed import program
from standalone import CHAT, Client
from testcluster import wait_for

MODEL = "smollm2"
SYSTEM, QUESTION = "Answer in one short sentence.", "What is the capital of France?"


@pytest.fixture(scope="module")
def llama(clients, tmp_path_factory):
    log = tmp_path_factory.mktemp("llama") / "log"
    options = {"model": clients / "model/smollm2.gguf", "host": "127.0.0.1", "port": 0, "ctx-size": 512, "parallel": 1}
    # Its threads spin while they wait for each other, which is very slow on a busy machine.
    options |= {"threads": 1, "threads-batch": 1}
    # A cached prompt is computed in other batches, which can change the answer.
    command = [program("llama-server"), "--offline", "--no-cache-prompt"]
    command += [part for name, value in options.items() for part in (f"--{name}", str(value))]
    with log.open("wb") as output, subprocess.Popen(command, env={}, stdout=output, stderr=output) as process:
        try:

            def address():
                return re.search(r"server is listening on (\S+)\n", log.read_text(errors="replace"))

            wait_for(lambda: address() or process.poll() is not None, "llama.cpp", timeout=60)
            assert address(), log.read_text(errors="replace")
            yield address()[1]
        finally:
            process.kill()


@pytest.fixture
def gateway(serve, llama):
    # Every call is to reach it as chat, so that the other two are translated.
    return serve(upstream("llama", llama, lists=MODEL, responsesApi=False))


@dataclass
class Answer:
    text: str
    cut_short: bool
    input_tokens: int
    output_tokens: int


def as_chat(question):
    return [{"role": "system", "content": SYSTEM}, {"role": "user", "content": question}]


def directly(llama, limit):
    client = Client(llama)
    reply = client.post(CHAT, {"messages": as_chat(QUESTION), "temperature": 0, "max_tokens": limit}).json
    client.close()
    (choice,), usage = reply["choices"], reply["usage"]
    cut_short = choice["finish_reason"] == "length"
    return Answer(choice["message"]["content"], cut_short, usage["prompt_tokens"], usage["completion_tokens"])


def assert_pieces(pieces, text):
    assert len(pieces) > 1
    assert "".join(pieces) == text


def chat(url, streamed, limit, question=QUESTION, schema=None):
    request = {"model": MODEL, "messages": as_chat(question), "temperature": 0, "max_tokens": limit}
    if schema:
        request["response_format"] = {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema}}
    with openai.OpenAI(base_url=f"{url}/v1", api_key="none", max_retries=0) as client:
        if streamed:
            with client.chat.completions.stream(**request, stream_options={"include_usage": True}) as stream:
                pieces = [event.delta for event in stream if event.type == "content.delta"]
                reply = stream.current_completion_snapshot
            assert_pieces(pieces, reply.choices[0].message.content)
        else:
            reply = client.chat.completions.create(**request)
    (choice,), usage = reply.choices, reply.usage
    cut_short = {"stop": False, "length": True}[choice.finish_reason]
    return Answer(choice.message.content, cut_short, usage.prompt_tokens, usage.completion_tokens)


def responses(url, streamed, limit, question=QUESTION, schema=None):
    request = {"model": MODEL, "instructions": SYSTEM, "input": question, "temperature": 0, "max_output_tokens": limit}
    if schema:
        request["text"] = {"format": {"type": "json_schema", "name": "answer", "schema": schema}}
    with openai.OpenAI(base_url=f"{url}/v1", api_key="none", max_retries=0) as client:
        if streamed:
            with client.responses.stream(**request) as stream:
                events = list(stream)
            reply = events[-1].response
            assert events[-1].type == f"response.{reply.status}"
            assert_pieces([it.delta for it in events if it.type == "response.output_text.delta"], reply.output_text)
        else:
            reply = client.responses.create(**request)
    cut_short = {"completed": False, "incomplete": True}[reply.status]
    return Answer(reply.output_text, cut_short, reply.usage.input_tokens, reply.usage.output_tokens)


def messages(url, streamed, limit, question=QUESTION, schema=None):
    request = {"model": MODEL, "system": SYSTEM, "messages": [{"role": "user", "content": question}]}
    request |= {"max_tokens": limit, "extra_body": {"temperature": 0}}
    if schema:
        request["output_config"] = {"format": {"type": "json_schema", "schema": schema}}
    with anthropic.Anthropic(base_url=url, api_key="none", max_retries=0) as client:
        if streamed:
            with client.messages.stream(**request) as stream:
                pieces, reply = list(stream.text_stream), stream.get_final_message()
            assert_pieces(pieces, reply.content[0].text)
        else:
            reply = client.messages.create(**request)
    (block,), usage = reply.content, reply.usage
    cut_short = {"end_turn": False, "max_tokens": True}[reply.stop_reason]
    return Answer(block.text, cut_short, usage.input_tokens + (usage.cache_read_input_tokens or 0), usage.output_tokens)


@pytest.fixture(scope="module")
def finished(llama):
    answer = directly(llama, 64)
    assert "Paris" in answer.text
    assert not answer.cut_short
    return answer


@pytest.fixture(scope="module")
def unfinished(llama):
    answer = directly(llama, 3)
    assert answer.cut_short
    return answer


each_interface = pytest.mark.parametrize("ask", [chat, responses, messages])
whole_and_streamed = pytest.mark.parametrize("streamed", [False, True], ids=["whole", "streamed"])


@each_interface
@whole_and_streamed
def test_the_answer_and_its_usage_are_the_servers_own(gateway, finished, ask, streamed):
    assert ask(gateway.url, streamed, 64) == finished


@each_interface
@whole_and_streamed
def test_an_answer_that_meets_the_limit_says_so(gateway, unfinished, ask, streamed):
    assert ask(gateway.url, streamed, 3) == unfinished


@each_interface
def test_a_schema_binds_the_answer(gateway, ask):
    properties = {"city": {"enum": ["Lutetia"]}}
    schema = {"type": "object", "properties": properties, "required": ["city"], "additionalProperties": False}

    assert json.loads(ask(gateway.url, False, 64, schema=schema).text) == {"city": "Lutetia"}


@each_interface
@whole_and_streamed
def test_a_prompt_that_is_too_long_raises_the_sdks_own_error(gateway, ask, streamed):
    with pytest.raises((openai.BadRequestError, anthropic.BadRequestError), match="exceeds the available context size"):
        ask(gateway.url, streamed, 64, question="word " * 1000)
