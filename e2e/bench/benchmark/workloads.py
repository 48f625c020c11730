"""The chat requests that are sent, and how to read their answers."""

import json
from dataclasses import dataclass, replace

from . import BenchmarkError
from .client import fetch

MODEL = "gpt-4o"
CHAT_PATH = "/v1/chat/completions"
MESSAGES_PATH = "/v1/messages"

# Escapes and non-ASCII text take a JSON scanner off its fast path, as real prompts do.
PROSE = (
    "The night shift reported that the second turbine ran warm for about an hour after the intake was cleared. "
    'The log says "bearing temperature 71 °C, falling", and the readings are in D:\\plant\\unit-2.csv.\n\n'
    "Compare them with last month's, then tell me whether the inspection planned for spring should come sooner:\n"
    "\t- flow and head at the time of each alarm\n"
    "\t- anything that changed when the gate was serviced\n"
)


@dataclass(frozen=True)
class Answer:
    """What a caller must get through any proxy, whatever else that proxy rewrites."""

    pieces: tuple[str, ...]
    total_tokens: int


@dataclass(frozen=True)
class Workload:
    name: str
    title: str
    size: int
    turns: int
    streamed: bool = False
    model: str = MODEL
    path: str = CHAT_PATH

    @property
    def translated(self) -> bool:
        """Whether it comes in Anthropic's format, which the upstream does not speak."""
        return self.path == MESSAGES_PATH

    @property
    def plain(self) -> "Workload":
        return replace(self, path=CHAT_PATH)

    def body(self) -> bytes:
        """A conversation of exactly `size` bytes."""
        messages = [{"role": "system", "content": "You advise the crew of a hydroelectric plant. Be brief."}]
        messages += [{"role": ("user", "assistant")[turn % 2], "content": ""} for turn in range(self.turns)]
        # The official Python SDK also puts `model` after the messages, so a proxy has to scan them to route.
        request: dict[str, object] = {"messages": messages, "model": self.model, "temperature": 0.2}
        if self.translated:
            request |= {"system": messages[0]["content"], "messages": messages[1:], "max_tokens": 1024, "stream": True}
        elif self.streamed:
            request |= {"stream": True, "stream_options": {"include_usage": True}}

        share = (self.size - len(_encode(request))) // self.turns
        length = share * len(PROSE) // len(_encode(PROSE))
        for message in messages[1:]:
            message["content"] = (PROSE * (length // len(PROSE) + 1))[: length - 8]
        messages[-1]["content"] += "." * (self.size - len(_encode(request)))
        return _encode(request)

    def ask(self, port: int, headers: dict[str, str]) -> Answer:
        text = fetch(port, self.path, self.body(), headers)
        try:
            return (_read_events if self.translated else _read_stream if self.streamed else _read_whole)(text)
        except (ValueError, LookupError, TypeError) as error:
            raise BenchmarkError(f"not a chat completion ({error!r}); it ends with {text[-300:]!r}") from error


WORKLOADS = SMALL, LARGE, STREAM, TRANSLATED = (
    Workload("small", "1 KB", size=1024, turns=3),
    Workload("large", "256 KB", size=256 * 1024, turns=41),
    Workload("stream", "Stream", size=1024, turns=3, streamed=True),
    Workload("translated", "Translated", size=1024, turns=3, streamed=True, path=MESSAGES_PATH),
)


def _encode(value: object) -> bytes:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":")).encode()


def _read_whole(text: str) -> Answer:
    reply = json.loads(text)
    return Answer((reply["choices"][0]["message"]["content"],), reply["usage"]["total_tokens"])


def _read_stream(text: str) -> Answer:
    *events, last = (line.removeprefix("data:").strip() for line in text.splitlines() if line.startswith("data:"))
    if last != "[DONE]":
        raise ValueError("the stream lacks [DONE]")
    chunks = [json.loads(event) for event in events]
    pieces = (choice["delta"].get("content") for chunk in chunks for choice in chunk["choices"])
    return Answer(tuple(filter(None, pieces)), chunks[-1]["usage"]["total_tokens"])


def _read_events(text: str) -> Answer:
    *events, totals, last = (json.loads(line[5:]) for line in text.splitlines() if line.startswith("data:"))
    if last["type"] != "message_stop":
        raise ValueError("the stream lacks message_stop")
    pieces = tuple(event["delta"]["text"] for event in events if event["type"] == "content_block_delta")
    return Answer(pieces, totals["usage"]["input_tokens"] + totals["usage"]["output_tokens"])
