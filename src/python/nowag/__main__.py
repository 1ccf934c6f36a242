"""`python -m nowag`. The name `nowag` alone belongs to the C program."""

from __future__ import annotations

import argparse
import codecs
import json
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING

from nowag.chat import chat_ids
from nowag.files import DataError, expand
from nowag.manifest import StoreError
from nowag.model import load_tokenizer, open_tokenizer

if TYPE_CHECKING:
    import transformers


def parse_arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m nowag", description="Prepare data for nowag.")
    summary = "Put conversations or instructions through a model's chat template, and write their token ids."
    chat = parser.add_subparsers(dest="command", required=True).add_parser(
        "chat", help=summary, description=summary
    )
    add = chat.add_argument
    add("model", metavar="MODEL", help="a Hugging Face folder or name, or a store")
    add("data", metavar="DATA", nargs="+", help="JSON or Parquet: a file, a folder or a quoted pattern")
    add("-o", "--output", metavar="FILE", required=True, help="JSON Lines for --calib; - is standard output")
    add("--text-key", metavar="KEY", help="the field of the turns (default: messages or conversations)")
    add("--encoding", metavar="NAME", help="character encoding of JSON (default: detected)")
    add("--limit", metavar="N", type=int, help="write only the first N conversations")
    options = parser.parse_args(words)
    if options.limit is not None and options.limit < 1:
        chat.error("--limit expects a whole number from 1")
    try:
        codecs.lookup(options.encoding or "utf-8")
    except LookupError as error:
        chat.error(str(error))
    return options


def tokenizer_of(model: str) -> transformers.PreTrainedTokenizerBase:
    # Without this, transformers says that it lacks PyTorch, which a tokenizer does not need.
    os.environ.setdefault("TRANSFORMERS_NO_ADVISORY_WARNINGS", "1")
    if Path(model, "manifest.json").exists() and not Path(model, "config.json").exists():
        return load_tokenizer(model)
    name, _, revision = (model, "", "") if os.path.exists(model) else model.partition("@")
    try:
        return open_tokenizer(name, revision=revision or "main")
    except (OSError, ValueError) as error:
        raise DataError(f"{model}: cannot load its tokenizer: {error}") from None


def write_records(conversations: Iterable[list[int]], limit: int | None, out: IO[str]) -> str:
    """Gives a summary."""
    written = tokens = skipped = 0
    for ids in conversations:
        if not ids:
            skipped += 1
            continue
        print(json.dumps({"input_ids": ids}, separators=(",", ":")), file=out)
        written, tokens = written + 1, tokens + len(ids)
        if written == limit:
            break
    if not written:
        raise DataError("the data holds no conversations")
    return f"conversations: {written}, tokens: {tokens}, records skipped as empty: {skipped}"


def run_chat(options: argparse.Namespace) -> str:
    paths = [path for name in options.data for path in expand(name)]
    output = Path(options.output)
    if any(os.path.realpath(path) == os.path.realpath(output) for path in paths):
        raise DataError(f"{output}: the output is one of the inputs; give it another name or folder")
    conversations = chat_ids(tokenizer_of(options.model), paths, options.text_key, options.encoding)
    if options.output == "-":
        return write_records(conversations, options.limit, sys.stdout)
    if output.exists() and not output.is_file():
        with output.open("w") as out:
            return write_records(conversations, options.limit, out)
    # Half a file would pass for a whole one. The dot hides it from a job that reads its folder.
    output = output.resolve()
    partial = output.with_name(f".{output.name}.{os.getpid()}.partial")
    try:
        with partial.open("w") as out:
            summary = write_records(conversations, options.limit, out)
        partial.replace(output)
    finally:
        partial.unlink(missing_ok=True)
    return summary


def say(message: str) -> None:
    # The message may quote the data, which must not steer a terminal.
    print("nowag:", "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message), file=sys.stderr)


def main(words: Sequence[str] | None = None) -> int:
    options = parse_arguments(words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            message, status = run_chat(options), 0
    except ImportError as error:
        message, status = f'error: {error}; install this package with its extra "chat"', 1
    except (DataError, StoreError, FileNotFoundError, IsADirectoryError, PermissionError) as error:
        message, status = f"error: {error}", 2
    except OSError as error:
        message, status = f"error: {error}", 1
    say(message)
    return status


if __name__ == "__main__":
    sys.exit(main())
