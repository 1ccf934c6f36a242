"""Conversations and instructions as the token ids that a model's chat template gives them."""

from __future__ import annotations

import json
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from nowag.files import DataError, expand
from nowag.records import read_records

if TYPE_CHECKING:
    import transformers

Message = dict[str, Any]

CONVERSATION_KEYS = ("messages", "conversations", "conversation")
OTHER_KEYS = ("instruction", "input", "output", "system", "tools")
# ShareGPT's speakers, and those that its descendants added.
ROLES = {
    **dict.fromkeys(["human", "user"], "user"),
    **dict.fromkeys(["gpt", "chatgpt", "bing", "bard", "model", "assistant", "function_call"], "assistant"),
    **dict.fromkeys(["observation", "function_response", "tool"], "tool"),
    "system": "system",
}
OTHER_ROLES = ("developer", "function", "ipython")
LONE_SURROGATE = re.compile("[\ud800-\udfff]")


def spelling(record: dict[str, Any], key: str) -> str | None:
    """The field named `key`, or else the only one that differs in letter case or surrounding spaces."""
    if key in record:
        return key
    names = [name for name in record if name.strip().lower() == key.lower()]
    return names[0] if len(names) == 1 else None


def field(record: dict[str, Any], key: str) -> Any:
    return record.get(spelling(record, key) or key)


def text_field(record: dict[str, Any], key: str) -> str:
    value = field(record, key)
    if not isinstance(value, str | None):
        raise DataError(f'the record\'s "{key}" is not a string; mend or remove the record')
    return value or ""


def message_of(turn: Any, number: int) -> Message:
    turn = turn if isinstance(turn, dict) else {}
    role, speaker = field(turn, "role"), field(turn, "from")
    has_content = any(spelling(turn, key) for key in ("content", "value", "tool_calls"))
    if not isinstance(role or speaker, str) or not has_content:
        raise DataError(f'turn {number} needs "role" and "content", or "from" and "value"')
    name = (role or speaker).strip().lower()
    if not role and name not in ROLES:
        raise DataError(f'turn {number} is from "{speaker}"; rename that to human, gpt, system or tool')
    if name not in ROLES and name not in OTHER_ROLES:
        warnings.warn(f"the role {role!r:.40} is unusual, and goes to the template as it is", stacklevel=1)
    content = field(turn, "content")
    content = text_field(turn, "value") if content is None else content
    if not isinstance(content, str | list):
        raise DataError(f'the "content" of turn {number} is not a string; mend or remove the record')
    own = ("role", "content", "from", "value")
    others = {
        key: value for key, value in turn.items() if key.strip().lower() not in own and value is not None
    }
    return {"role": ROLES.get(name, role), "content": content, **others}


def messages_of(record: dict[str, Any], key: str | None = None) -> list[Message]:
    """A conversation or an instruction in the form of `apply_chat_template`. Empty if it has no turns."""
    found = next(
        filter(None, (spelling(record, name) for name in ([key] if key else CONVERSATION_KEYS))), None
    )
    if found:
        if not isinstance(record[found], list | None):
            raise DataError(f'the record\'s "{found}" is not a list of turns')
        messages = [message_of(turn, number) for number, turn in enumerate(record[found] or [], 1)]
    elif not key and spelling(record, "instruction") and spelling(record, "output"):
        request = "\n\n".join(filter(None, (text_field(record, name) for name in ("instruction", "input"))))
        turns = [("user", request), ("assistant", text_field(record, "output"))]
        messages = [{"role": role, "content": content} for role, content in turns if content]
    else:
        wanted = f'"{key}"' if key else '"messages", "conversations", or "instruction" and "output"'
        names = ", ".join(f'"{name}"' for name in record)
        raise DataError(f"the record has no {wanted}, only {names:.200}; name the turns with --text-key")
    system = text_field(record, "system")
    if system and messages and messages[0]["role"] != "system":
        messages.insert(0, {"role": "system", "content": system})
    return messages


def ids_of(tokenizer: transformers.PreTrainedTokenizerBase, record: Any, key: str | None) -> list[int]:
    if not isinstance(record, dict | None):
        raise DataError("the record is not a JSON object; mend or remove it")
    messages = messages_of(record, key) if record else []
    if not record or not messages:
        return []
    tools = field(record, "tools")
    try:
        tools = json.loads(tools) if tools and isinstance(tools, str) else tools
        text = tokenizer.apply_chat_template(messages, tools=tools or None, tokenize=False)
        # The template's own second step, apart so that an emoji cut in half does not cost the corpus.
        text, halves = LONE_SURROGATE.subn("\ufffd", text)
        if halves:
            warnings.warn("put U+FFFD in place of characters that were cut in half", stacklevel=1)
        return list(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
    except ImportError:
        raise
    except Exception as error:  # A template is a program, and may raise anything.
        raise DataError(f"the chat template cannot take this record: {error}") from None


def chat_ids(
    tokenizer: transformers.PreTrainedTokenizerBase,
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    key: str | None = None,
    encoding: str | None = None,
) -> Iterator[list[int]]:
    """The ids of each record of the files, folders or patterns; an empty list for one without turns.

    `key` names the field of the turns, and `encoding` the code page of JSON. Bad input raises DataError.
    """
    if not tokenizer.chat_template:
        raise DataError(
            "the model has no chat template; name its instruction-tuned version, or give the records to "
            "nowag as they are"
        )
    names = [paths] if isinstance(paths, str | os.PathLike) else paths
    fields = [*([key.strip().lower()] if key else CONVERSATION_KEYS), *OTHER_KEYS]
    for path in [path for name in names for path in expand(os.fspath(name))]:
        for place, record in read_records(path, fields, encoding):
            try:
                yield ids_of(tokenizer, record, key)
            except DataError as error:
                raise DataError(f"{place}: {error}") from None
