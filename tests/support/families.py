"""The tiny models of the newer families in the shared data, and other settings of them."""

import json
import shutil
from pathlib import Path

import stores

NAMES = ["mixtral", "qwen2-moe", "qwen3-moe", "granite-moe", "deepseek-v3", "gemma2", "gemma3", "phi3", "fp8"]
WITH_EXPERTS = NAMES[:5]


def folder(shared, name):
    return shared / "families" / f"tiny-{name}"


def changed(shared, name, copy, **changes):
    shutil.copytree(folder(shared, name), copy, copy_function=shutil.copyfile)
    copy.chmod(0o755)
    config = json.loads((copy / "config.json").read_text())
    config.get("text_config", config).update(changes)
    (copy / "config.json").write_text(json.dumps(config))
    return copy


def stories(shared, path):
    """The start of the text that their reference.json is for."""
    path.write_text((shared / "text" / "tinystories" / "tinystories_sample.txt").read_text()[:5000])
    return path


def packing_what_fits(nowag, model, tmp_path, scheme, group):
    """Some matrices of the tiny families are too narrow for a group."""
    nowag("import", model, tmp_path / "imported")
    listed = nowag.json("info", tmp_path / "imported")["tensors"]
    narrow = {tensor["name"]: {"method": "dense"} for tensor in listed if tensor["shape"][-1] % group}
    return [
        "--scheme",
        scheme,
        "--group",
        group,
        *(["--job", stores.write_job(tmp_path / "job.yaml", narrow)] if narrow else []),
    ]


def every_name():
    """It is empty without the shared data."""
    shared = Path(__file__).resolve().parents[3] / "shared" / "data" / "families"
    return sorted(path.name.removeprefix("tiny-") for path in shared.glob("tiny-*"))
