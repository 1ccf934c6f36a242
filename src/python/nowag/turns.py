"""A record of any usual API, as the messages and tools that a chat template takes."""

from __future__ import annotations

import json
import warnings
from typing import Any

from nowag.files import DataError

Message = dict[str, Any]

CONVERSATION_KEYS = ("messages", "conversations", "conversation", "contents")
# The fields of a request, and of its answer.
INSTRUCTION_KEYS = (
    ("instruction", "output"),
    ("instruction", "response"),
    ("prompt", "response"),
    ("prompt", "completion"),
)
SYSTEM_KEYS = ("system", "system_instruction", "systeminstruction")
OTHER_KEYS = (*{key for pair in INSTRUCTION_KEYS for key in pair}, "input", *SYSTEM_KEYS, "tools")
CONTENT_KEYS = ("content", "value", "parts")
# ShareGPT's speakers, and those that its descendants added.
ROLES = {
    **dict.fromkeys(["human", "user"], "user"),
    **dict.fromkeys(["gpt", "chatgpt", "bing", "bard", "model", "assistant", "function_call"], "assistant"),
    **dict.fromkeys(["observation", "function_response", "tool"], "tool"),
    "system": "system",
}
OTHER_ROLES = ("developer", "function", "ipython")


def spelling(record: dict[str, Any], key: str) -> str | None:
    """The field named `key`, or else the only one that differs in letter case or surrounding spaces."""
    if key in record:
        return key
    names = [name for name in record if name.strip().lower() == key.lower()]
    return names[0] if len(names) == 1 else None


def field(record: dict[str, Any], *keys: str) -> Any:
    """The first of them that is there and is not null."""
    values = (record.get(spelling(record, key) or key) for key in keys)
    return next((value for value in values if value is not None), None)


def text_field(record: dict[str, Any], key: str) -> str:
    value = field(record, key)
    if not isinstance(value, str | None):
        raise DataError(f'the record\'s "{key}" is not a string; mend or remove the record')
    return value or ""


def parsed(value: Any) -> Any:
    """APIs send some objects as JSON text, which a template would quote once more."""
    try:
        return json.loads(value) if isinstance(value, str) else value
    except ValueError:
        return value


def call_of(call: Any) -> Any:
    function = call.get("function") if isinstance(call, dict) else None
    if not isinstance(function, dict) or "arguments" not in function:
        return call
    return {**call, "function": {**function, "arguments": parsed(function["arguments"])}}


def split_parts(message: Message, parts: list[Any]) -> list[Message]:
    """Texts stay in the message, calls become its `tool_calls`, and results become turns before it."""
    results: list[Message] = []
    texts = message["content"] = []
    for part in parts:
        if not isinstance(part, dict):
            texts.append({"type": "text", "text": part} if isinstance(part, str) else part)
            continue
        kind = part.get("type")
        call = part if kind == "tool_use" else field(part, "functionCall", "function_call")
        result = part if kind == "tool_result" else field(part, "functionResponse", "function_response")
        if isinstance(call, dict):
            function = {"name": call.get("name"), "arguments": parsed(field(call, "input", "args")) or {}}
            identity = {"id": call["id"]} if call.get("id") else {}
            message.setdefault("tool_calls", []).append(
                {**identity, "type": "function", "function": function}
            )
        elif isinstance(result, dict):
            identity = {"tool_call_id": result["tool_use_id"]} if result.get("tool_use_id") else {}
            results += with_content({"role": "tool", **identity}, field(result, "content", "response"))
        elif kind == "thinking" or part.get("thought") is True:
            message["reasoning_content"] = field(part, "thinking", "text") or ""
        elif isinstance(text := field(part, "text", "refusal"), str):
            texts.append({"type": "text", "text": text})
        else:
            warnings.warn("left out parts that are not text, such as images", stacklevel=1)
    return [*results, message] if texts or "tool_calls" in message or not results else results


def with_content(message: Message, content: Any) -> list[Message]:
    if isinstance(content, list):
        return split_parts(message, content)
    text = json.dumps(content, ensure_ascii=False) if isinstance(content, dict) else content
    return [{**message, "content": text or ""}]


def messages_of_turn(turn: Any, number: int) -> list[Message]:
    turn = turn if isinstance(turn, dict) else {}
    if turn.get("type") == "function_call":
        call = {
            "type": "tool_use",
            "id": turn.get("call_id"),
            "name": turn.get("name"),
            "input": turn.get("arguments"),
        }
        return split_parts({"role": "assistant"}, [call])
    if turn.get("type") == "function_call_output":
        return with_content({"role": "tool", "tool_call_id": turn.get("call_id")}, turn.get("output"))
    role, speaker = field(turn, "role"), field(turn, "from")
    has_content = any(spelling(turn, key) for key in (*CONTENT_KEYS, "tool_calls"))
    if not isinstance(role or speaker, str) or not has_content:
        raise DataError(f'turn {number} needs "role" and "content", or "from" and "value"')
    name = (role or speaker).strip().lower()
    if not role and name not in ROLES:
        raise DataError(f'turn {number} is from "{speaker}"; rename that to human, gpt, system or tool')
    if name not in ROLES and name not in OTHER_ROLES:
        warnings.warn(f"the role {role!r:.40} is unusual, and goes to the template as it is", stacklevel=1)
    content = field(turn, *CONTENT_KEYS)
    if not isinstance(content, str | list | None):
        raise DataError(f'the "content" of turn {number} is not a string; mend or remove the record')
    own = ("role", "from", *CONTENT_KEYS)
    others = {
        key: value for key, value in turn.items() if key.strip().lower() not in own and value is not None
    }
    if isinstance(calls := parsed(others.get("tool_calls")), list):
        others["tool_calls"] = [call_of(call) for call in calls]
    return with_content({"role": ROLES.get(name, role), **others}, content)


def messages_of_turns(turns: list[Any]) -> list[Message]:
    return [message for number, turn in enumerate(turns, 1) for message in messages_of_turn(turn, number)]


def messages_of_instruction(record: dict[str, Any], request_key: str, answer_key: str) -> list[Message]:
    """Either side may be a text, or a list of turns."""
    messages = []
    for role, keys in (("user", (request_key, "input")), ("assistant", (answer_key,))):
        if isinstance(turns := field(record, keys[0]), list):
            messages += messages_of_turns(turns)
        elif text := "\n\n".join(filter(None, (text_field(record, key) for key in keys))):
            messages.append({"role": role, "content": text})
    return messages


def messages_of(record: dict[str, Any], key: str | None = None) -> list[Message]:
    """Empty if it has no turns. A message's content is a string, or a list of parts of the type "text"."""
    names = (spelling(record, name) for name in ([key] if key else CONVERSATION_KEYS))
    pairs = [pair for pair in INSTRUCTION_KEYS if all(spelling(record, name) for name in pair)]
    if found := next(filter(None, names), None):
        if not isinstance(record[found], list | None):
            raise DataError(f'the record\'s "{found}" is not a list of turns')
        messages = messages_of_turns(record[found] or [])
    elif not key and pairs:
        messages = messages_of_instruction(record, *pairs[0])
    elif not key and isinstance(field(record, "input"), list):
        messages = messages_of_instruction(record, "input", "output")
    else:
        wanted = f'"{key}"' if key else '"messages", "conversations", or "instruction" and "output"'
        listed = ", ".join(f'"{name}"' for name in record)
        raise DataError(f"the record has no {wanted}, only {listed:.200}; name the turns with --text-key")
    system = field(record, *SYSTEM_KEYS)
    system = field(system, "parts") if isinstance(system, dict) else system
    if not isinstance(system, str | list | None):
        raise DataError('the record\'s "system" is not a string; mend or remove the record')
    if system and messages and messages[0]["role"] != "system":
        return with_content({"role": "system"}, system) + messages
    return messages


def tools_of(record: dict[str, Any]) -> Any:
    """In the form of OpenAI's chat completions, which templates take. None if there are none."""
    tools = parsed(field(record, "tools"))
    if not isinstance(tools, list):
        return tools or None
    listed = []
    for tool in tools:
        if not isinstance(tool, dict):
            listed.append(tool)
        elif isinstance(declared := field(tool, "functionDeclarations", "function_declarations"), list):
            listed += [{"type": "function", "function": function} for function in declared]
        elif "input_schema" in tool or (tool.get("type") == "function" and "name" in tool):
            renamed = {"parameters" if key == "input_schema" else key: value for key, value in tool.items()}
            renamed.pop("type", None)
            listed.append({"type": "function", "function": renamed})
        else:
            listed.append(tool)
    return listed or None
