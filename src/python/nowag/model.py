"""A store as a transformers model. torch and transformers are imported on first use."""

from __future__ import annotations

import json
import os
import tempfile
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nowag.manifest import Record, StoreError
from nowag.registration import has_quantizers
from nowag.store import Store

if TYPE_CHECKING:
    import torch
    import transformers


def as_store(store: Store | str | os.PathLike[str]) -> Store:
    return store if isinstance(store, Store) else Store(store)


def causal_config(config: transformers.PretrainedConfig) -> transformers.PretrainedConfig:
    """That of the text model alone, where transformers has the whole only with its towers."""
    import transformers

    if type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
        return config
    text_config = config.get_text_config()
    text_config.tie_word_embeddings |= getattr(config, "tie_word_embeddings", False)
    if hasattr(config, "quantization_config"):
        text_config.quantization_config = config.quantization_config
    return text_config


def build_without_weights(store: Store, dtype: torch.dtype) -> transformers.PreTrainedModel:
    """Parameters take no memory, while buffers such as the RoPE frequencies are computed as usual."""
    import torch
    import transformers

    def to_meta(_: torch.nn.Module, __: str, parameter: torch.nn.Parameter) -> torch.nn.Parameter:
        return parameter if parameter.is_meta else torch.nn.Parameter(parameter.to("meta"))

    config = causal_config(transformers.AutoConfig.for_model(**json.loads(store.side_file("config.json"))))
    # Gemma's embedding scale is a buffer, which would otherwise be rounded to the checkpoint's type.
    for part in (config, config.get_text_config()):
        setattr(part, "dtype" if hasattr(part, "dtype") else "torch_dtype", dtype)
    config.name_or_path = str(store.path)
    hook = torch.nn.modules.module.register_module_parameter_registration_hook(to_meta)
    try:
        model = transformers.AutoModelForCausalLM.from_config(config)
    finally:
        hook.remove()
    if "generation_config.json" in store.side_files:
        settings = json.loads(store.side_file("generation_config.json"))
        model.generation_config = transformers.GenerationConfig.from_dict(settings)
    return model


def needs_f32(model: transformers.PreTrainedModel, name: str) -> bool:
    """A router's bias, for one, decides between experts by differences that 16 bits lose."""
    parts = ["e_score_correction_bias", *(getattr(model, "_keep_in_fp32_modules_strict", None) or [])]
    return any(f".{part}." in f".{name}." for part in parts)


def is_packed_folder(model: Store | str | os.PathLike[str]) -> bool:
    return not isinstance(model, Store) and Path(model, "config.json").is_file()


def read_store(store: Store, dtype: torch.dtype) -> transformers.PreTrainedModel:
    import torch

    from nowag.fitting import fit_model, source_shape

    model = build_without_weights(store, dtype)
    records = {
        name: {key: value for key, value in record.items() if key != "notes"}
        for name, record in store.tensors.items()
        if record["encoding"] not in ("dense", "raw")
    }
    try:
        targets = fit_model(
            model, {name: source_shape(record) for name, record in store.tensors.items()}, records, dtype
        )
    except StoreError as error:
        raise StoreError(f"{store.path}: {error}") from None
    dense = {}
    for name, target in targets.items():
        if name in records:
            layer, weight = model.get_submodule(target), store.read_packed(name)
            for part, like in list(layer.named_buffers()):
                setattr(layer, part, torch.from_numpy(getattr(weight, part)).to(like.dtype))
            continue
        values = torch.from_numpy(store.read(name))
        if values.is_floating_point():
            values = values.to(torch.float32 if needs_f32(model, target) else dtype)
        dense[target] = values.contiguous()
    model.load_state_dict(dense, strict=False, assign=True)
    if any(parameter.is_meta for parameter in model.parameters()):
        model.get_output_embeddings().weight = model.get_input_embeddings().weight
    allow_saving(model, store.settings, records, targets)
    return model


def allow_saving(
    model: transformers.PreTrainedModel, settings: Record, records: dict[str, Record], targets: dict[str, str]
) -> None:
    def refuse(*_: object, **__: object) -> None:
        raise StoreError("saving packed layers needs transformers 5; or use `nowag export --format nowag`")

    if not records:
        return
    if not has_quantizers():
        model.save_pretrained = refuse
        return
    from nowag.quantizer import adopt

    adopt(model, settings, records, targets)


def load_model(
    store: Store | str | os.PathLike[str], dtype: torch.dtype | None = None
) -> transformers.PreTrainedModel:
    """A causal language model, in evaluation mode, from a store or a packed folder. Its compressed tensors
    stay packed.

    It computes in `dtype`, by default float32 as `nowag eval` does.
    """
    import torch
    import transformers

    dtype = dtype or torch.float32
    if is_packed_folder(store):
        config = causal_config(transformers.AutoConfig.from_pretrained(store, trust_remote_code=False))
        model = transformers.AutoModelForCausalLM.from_pretrained(
            store, config=config, dtype=dtype, trust_remote_code=False
        )
    else:
        model = read_store(as_store(store), dtype)
    return model.requires_grad_(False).eval()


def open_tokenizer(name: str, **options: Any) -> transformers.PreTrainedTokenizerBase:
    """With Tekken's pattern where one of Mistral's files has another by mistake, as the program has it."""
    import transformers

    load = partial(transformers.AutoTokenizer.from_pretrained, name, trust_remote_code=False, **options)
    tokenizer = load()
    is_suspect = getattr(tokenizer, "fix_mistral_regex", None) is False
    is_tekken = is_suspect and tokenizer.get_added_vocab().get("[INST]") == 3
    return load(fix_mistral_regex=True) if is_tekken else tokenizer


def load_tokenizer(store: Store | str | os.PathLike[str]) -> transformers.PreTrainedTokenizerBase:
    if is_packed_folder(store):
        return open_tokenizer(str(store))
    store = as_store(store)
    with tempfile.TemporaryDirectory() as folder:
        for name in store.side_files:
            path = Path(folder, name)
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(store.side_file(name))
        return open_tokenizer(folder)
