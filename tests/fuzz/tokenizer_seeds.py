import json
import sys
from pathlib import Path

from tokenizer_files import LLAMA3_WORDS, hard_text

MODEL = {
    "vocab": {
        token: id_
        for id_, token in enumerate([*"▁Ġthe1", "th", "the", "▁the", "Ġthe", "11", "<0x0A>", "<unk>"])
    },
    "merges": ["t h", ["th", "e"], "▁ the", "Ġ the", "1 1"],
    "unk_token": "<unk>",
    "byte_fallback": True,
    "fuse_unk": True,
}
ADDED = [
    {"content": "<s>", "special": True},
    {"content": "it", "single_word": True, "lstrip": True, "rstrip": True},
]
REPLACE = {"type": "Replace", "pattern": {"String": " "}, "content": "▁"}
METASPACE = {"type": "Metaspace", "replacement": "▁", "prepend_scheme": "first", "split": True}
SPLIT = {"type": "Split", "behavior": "Isolated", "pattern": {"Regex": LLAMA3_WORDS}}
TEMPLATE = {
    "type": "TemplateProcessing",
    "single": [{"SpecialToken": {"id": "s"}}, {"Sequence": {}}],
    "special_tokens": {"s": {"ids": [13]}},
}
STEPS = [
    {"normalizer": {"type": "Sequence", "normalizers": [{"type": "Prepend", "prepend": "▁"}, REPLACE]}},
    {"pre_tokenizer": METASPACE, "decoder": METASPACE, "post_processor": TEMPLATE},
    {"pre_tokenizer": SPLIT, "normalizer": {"type": "NFC"}, "model": MODEL | {"ignore_merges": True}},
    {"pre_tokenizer": {"type": "Sequence", "pretokenizers": [{"type": "Digits"}, {"type": "ByteLevel"}]}},
    {"pre_tokenizer": {"type": "ByteLevel"}, "add_bos_token": True, "bos_token": "<s>"},
    {
        "decoder": {
            "type": "Sequence",
            "decoders": [{"type": "ByteFallback"}, {"type": "Strip", "content": " "}],
        }
    },
]
for number, steps in enumerate(STEPS):
    tokenizer = json.dumps({"model": MODEL, "added_tokens": ADDED} | steps, ensure_ascii=False)
    Path(sys.argv[1], f"tokenizer-{number}").write_bytes(
        f"{tokenizer}\0 the 111 {hard_text(150, number)}".encode()
    )
