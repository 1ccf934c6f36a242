"""Conversations and instructions as the token ids that a model's chat template gives them."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from nowag.files import DataError, expand
from nowag.records import read_records
from nowag.turns import CONVERSATION_KEYS, OTHER_KEYS, Message, messages_of, tools_of

if TYPE_CHECKING:
    import transformers

LONE_SURROGATE = re.compile("[\ud800-\udfff]")


def renders(tokenizer: transformers.PreTrainedTokenizerBase, as_parts: bool) -> bool:
    """Whether the template shows a content of that form as its text, and not as Python prints a list."""
    text = "A 'marked'\ntext"
    content = [{"type": "text", "text": text}] if as_parts else text
    messages: list[Message] = [{"role": role, "content": content} for role in ("user", "assistant")]
    try:
        return str(tokenizer.apply_chat_template(messages, tokenize=False)).count(text) == len(messages)
    except ImportError:
        raise
    except Exception:  # A template is a program, and may raise anything.
        return False


class Template:
    """A tokenizer's chat template, and the forms of content that it takes."""

    def __init__(self, tokenizer: transformers.PreTrainedTokenizerBase) -> None:
        self.tokenizer = tokenizer
        self.takes_parts = renders(tokenizer, as_parts=True)
        self.needs_parts = self.takes_parts and not renders(tokenizer, as_parts=False)

    def suit(self, message: Message) -> Message:
        content = message["content"]
        if isinstance(content, str):
            return message | {"content": [{"type": "text", "text": content}]} if self.needs_parts else message
        is_text = all(isinstance(part, dict) for part in content)
        # One part is as good as a string, which more branches of a template take.
        if is_text and not self.needs_parts and (len(content) < 2 or not self.takes_parts):
            return message | {"content": "\n".join(part["text"] for part in content)}
        return message


def ids_of(template: Template, record: Any, key: str | None) -> list[int]:
    if not isinstance(record, dict | None):
        raise DataError("the record is not a JSON object; mend or remove it")
    messages = [template.suit(message) for message in messages_of(record, key)] if record else []
    if not record or not messages:
        return []
    tokenizer = template.tokenizer
    try:
        text = tokenizer.apply_chat_template(messages, tools=tools_of(record), tokenize=False)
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
    template = Template(tokenizer)
    names = [paths] if isinstance(paths, str | os.PathLike) else paths
    fields = [*([key.strip().lower()] if key else CONVERSATION_KEYS), *OTHER_KEYS]
    for path in [path for name in names for path in expand(os.fspath(name))]:
        for place, record in read_records(path, fields, encoding):
            try:
                yield ids_of(template, record, key)
            except DataError as error:
                raise DataError(f"{place}: {error}") from None
