"""Builds tokenizer.json files with the tokenizers package, and texts that are hard on them."""

import base64
import json
import random

from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers, processors

LLAMA3_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*"
    r"|\s*[\r\n]+|\s+(?!\S)|\s+"
)
QWEN_WORDS = LLAMA3_WORDS.replace("{1,3}", "")
CAPITALS, SMALL_LETTERS = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
PHI4_MINI_WORDS = "".join(
    rf"[^\r\n\p{{L}}\p{{N}}]?{CAPITALS}{first}{SMALL_LETTERS}{second}(?i:'s|'t|'re|'ve|'m|'ll|'d)?|"
    for first, second in ("*+", "+*")
) + (r"\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+")
KIMI_WORDS = r"[\p{Han}]+|" + PHI4_MINI_WORDS.replace(r"\p{M}]", r"\p{M}&&[^\p{Han}]]").replace("n/]", "n]")
QWEN35_WORDS = QWEN_WORDS.replace(r"?\p{L}+", r"?[\p{L}\p{M}]+").replace(r"[^\s\p{L}", r"[^\s\p{L}\p{M}")
DEEPSEEK_SPLITS = [
    r"\p{N}{1,3}",
    "[\u4e00-\u9fa5\u3040-\u309f\u30a0-\u30ff]+",
    "[!\"#$%&'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~][A-Za-z]+|[^\r\n\\p{L}\\p{P}\\p{S}]?[\\p{L}\\p{M}]+"
    "| ?[\\p{P}\\p{S}]+[\r\n]*|\\s*[\r\n]+|\\s+(?!\\S)|\\s+",
]

PIECES = [
    *["the", "The", "and", "it", "IT", "token", "izer", "a", "e", "'s", "'LL", "'t", "7", "42", "12345"],
    *[" "] * 12,
    *["  ", "    ", "\n", "\n\n", "\t", "\r\n", ".", ",", "!?", "/", "x[i]", "3.14", "_"],
    *["\x00", "\x04", "\x1c", "->", "\u00b2", "<m>"],
    *["\x85", "\xa0", "\xad", "\u180e", "\u2028", "\u3000", "\u200d", "\ufeff", "\u2581", "\u017f", "\u0130"],
    *["\u00e9", "e\u0301", "\u0323\u0307", "\u0307\u0323", "\u212b", "\u1100\u1161\u11a8", "\u0958"],
    *["привет", "مرحبا", "٣٤", "नमस्ते", "中文", "日本語の", "한국어", "สวัสดี", "Ⅷ", "。"],
    *["😀", "👩‍👩‍👧", "🇩🇪", "❤️", "\U0010ffff", "<s>", "</s>", "<unk>", "<|endoftext|>", "<|im_start|>"],
]  # fmt: skip


def hard_text(pieces, seed=0):
    return "".join(random.Random(seed).choices(PIECES, k=pieces))


def byte_level_after(pattern, behavior="isolated", invert=False):
    split = pre_tokenizers.Split(Regex(pattern), behavior, invert)
    return pre_tokenizers.Sequence([split, pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)])


def qwen2(shared):
    folder = shared / "tokenizers" / "qwen2"
    tokenizer = Tokenizer(models.BPE.from_file(str(folder / "vocab.json"), str(folder / "merges.txt")))
    tokenizer.normalizer = normalizers.NFC()
    tokenizer.pre_tokenizer = byte_level_after(QWEN_WORDS)
    tokenizer.add_special_tokens(["<|endoftext|>", "<|im_start|>", "<|im_end|>"])
    return tokenizer


def llama3(shared):
    """A token of tiktoken's is made by every two tokens that spell it, with its own rank."""
    folder = shared / "tokenizers" / "llama3"
    hidden = [*range(33), *range(127, 161), 173]
    alphabet = {byte: 256 + place for place, byte in enumerate(hidden)}
    lines = (line.split() for line in (folder / "tokenizer.model").read_text().splitlines())
    ranks = {
        base64.b64decode(token).decode("latin-1").translate(alphabet): int(rank) for token, rank in lines
    }
    merges = []
    for token in ranks:
        halves = [
            (token[:at], token[at:])
            for at in range(1, len(token))
            if token[:at] in ranks and token[at:] in ranks
        ]
        merges += sorted(halves, key=lambda pair: (ranks[pair[0]], ranks[pair[1]]))
    tokenizer = Tokenizer(models.BPE(ranks, merges, ignore_merges=True))
    tokenizer.pre_tokenizer = byte_level_after(LLAMA3_WORDS)
    added = json.loads((folder / "tokenizer_config.json").read_text())["added_tokens_decoder"]
    tokenizer.add_special_tokens([token["content"] for token in added.values()])
    template = processors.TemplateProcessing("<|begin_of_text|> $A", None, [("<|begin_of_text|>", 128000)])
    tokenizer.post_processor = processors.Sequence([processors.ByteLevel(), template])
    return tokenizer
