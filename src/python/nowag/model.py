"""A store as a transformers model. torch and transformers are imported on first use."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nowag.manifest import StoreError
from nowag.store import Store

if TYPE_CHECKING:
    import torch
    import transformers

TORCH_TYPES = {"F32": "float32", "F16": "float16", "BF16": "bfloat16"}

# The parameters in which transformers 5 stacks experts, and our layers for the matrices that make each.
STACKED_LAYERS = {
    "gate_up_proj": ("gate_proj", "up_proj"),
    "up_proj": ("up_proj",),
    "down_proj": ("down_proj",),
}

# Our names for the layers that `split_layers` makes, and for a model built without its towers.
OWN_RENAMINGS = {
    r"\.shared_mlp\.(gate|up)_proj\.": r".shared_mlp.input_linear.\1_proj.",
    r"\.shard_(\d+)\.weight$": r".\1.weight",
    r"^language_model\.": "",
    r"^model\.language_model\.": "model.",
}

Renaming = Callable[[str], str]


def as_store(store: Store | str | os.PathLike[str]) -> Store:
    return store if isinstance(store, Store) else Store(store)


def build_without_weights(store: Store, dtype: torch.dtype) -> transformers.PreTrainedModel:
    """Parameters take no memory, while buffers such as the RoPE frequencies are computed as usual."""
    import torch
    import transformers

    def to_meta(_: torch.nn.Module, __: str, parameter: torch.nn.Parameter) -> torch.nn.Parameter:
        return parameter if parameter.is_meta else torch.nn.Parameter(parameter.to("meta"))

    config = transformers.AutoConfig.for_model(**json.loads(store.side_file("config.json")))
    if type(config) not in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
        is_tied = getattr(config, "tie_word_embeddings", False)
        config = config.get_text_config()
        config.tie_word_embeddings |= is_tied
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


def split_layers(model: transformers.PreTrainedModel, store: Store) -> None:
    """Gives a layer of its own to each matrix that a store holds apart."""
    import torch

    from nowag.layers import Experts, GateAndUp, JoinedEmbedding

    for path, module in list(model.named_modules()):
        if isinstance(getattr(getattr(module, "experts", None), "down_proj", None), torch.nn.Parameter):
            module.experts = Experts(module.experts)
        if path.endswith(".shared_mlp"):
            module.input_linear = GateAndUp(module.input_linear)
        if hasattr(module, "ngram_embedding"):
            stem = path[path.index(".layers.") :] + ".ngram_embedding.shard_"
            shapes = {
                int(name.partition(stem)[2].partition(".")[0]): record["shape"]
                for name, record in store.tensors.items()
                if stem in name
            }
            if shapes:
                module.ngram_embedding = JoinedEmbedding(
                    torch.nn.Embedding(*shapes[part], device="meta") for part in sorted(shapes)
                )


def renamed_by(transform: Any, name: str) -> str:
    return str(transform.rename_source_key(name)[0])


def list_renamings(model: transformers.PreTrainedModel) -> list[Renaming]:
    """What transformers itself does to the names of this family's checkpoints, in order."""
    try:
        from transformers.conversion_mapping import get_model_conversion_mapping
        from transformers.core_model_loading import WeightConverter
    except ImportError:  # before version 5
        mapping = getattr(model, "_checkpoint_conversion_mapping", {})
        return [partial(re.sub, pattern, replacement) for pattern, replacement in mapping.items()]
    renamings: list[Renaming] = []
    for transform in get_model_conversion_mapping(model, add_legacy=False):
        if not isinstance(transform, WeightConverter):
            renamings.append(partial(renamed_by, transform))
            continue
        layers = STACKED_LAYERS.get(transform.target_patterns[0].rstrip("$").rpartition(".")[2], ())
        for source, layer in zip(transform.source_patterns, layers, strict=False):
            matrix = source.rpartition("*")[2]
            renamings.append(partial(re.sub, rf"(\.experts\.\d+){matrix}", rf"\1.{layer}.weight"))
    return renamings


def find_target(name: str, prefix: str, renamings: list[Renaming], wanted: set[str]) -> str | None:
    """The model's name for a tensor of the store. None for one that it has no use for."""
    for rename in [str, *renamings]:
        name = rename(name)
        for target in (name, f"{prefix}.{name}"):
            if target in wanted:
                return target
    return None


def needs_f32(model: transformers.PreTrainedModel, name: str) -> bool:
    """A router's bias, for one, decides between experts by differences that 16 bits lose."""
    parts = ["e_score_correction_bias", *(getattr(model, "_keep_in_fp32_modules_strict", None) or [])]
    return any(f".{part}." in f".{name}." for part in parts)


def tie_head(model: transformers.PreTrainedModel, dtype: torch.dtype) -> None:
    """Makes one table serve as both the embedding and the head, if the store has only one of them."""
    from nowag.layers import BlockEmbedding, BlockLinear

    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    has_embedding, has_head = (not any(p.is_meta for p in table.parameters()) for table in (embedding, head))
    if has_embedding == has_head:
        return
    if isinstance(embedding, BlockEmbedding):
        model.set_output_embeddings(embedding.table)
    elif isinstance(head, BlockLinear):
        model.set_input_embeddings(BlockEmbedding(head, embedding, dtype))
    else:
        embedding.weight = head.weight = embedding.weight if has_embedding else head.weight


def load_model(
    store: Store | str | os.PathLike[str], dtype: torch.dtype | None = None
) -> transformers.PreTrainedModel:
    """A causal language model, in evaluation mode, whose compressed tensors stay packed.

    It computes in `dtype`, by default float32 as `nowag eval` does.
    """
    import torch

    from nowag.layers import BlockEmbedding, BlockLinear, GroupedLinear, packed_linear

    store, dtype = as_store(store), dtype or torch.float32
    model = build_without_weights(store, dtype)
    renamings = list_renamings(model)
    renamings += [partial(re.sub, pattern, ours) for pattern, ours in OWN_RENAMINGS.items()]
    split_layers(model, store)
    wanted = set(model.state_dict())
    dense = {}
    for name, record in store.tensors.items():
        target = find_target(name, model.base_model_prefix, renamings, wanted)
        if target is None:  # a buffer of an old checkpoint, or DeepSeek's prediction block
            continue
        if record["encoding"] in ("dense", "raw"):
            values = torch.from_numpy(store.read(name))
            if values.is_floating_point():
                values = values.to(torch.float32 if needs_f32(model, target) else dtype)
            dense[target] = values.contiguous()
            continue
        path = target.removesuffix(".weight")
        replaced = model.get_submodule(path)
        packed = packed_linear(store.read_packed(name), getattr(torch, TORCH_TYPES[record["dtype"]]))
        layer: torch.nn.Module = packed
        if hasattr(replaced, "n_groups"):
            layer = GroupedLinear(packed, replaced.n_groups)
        elif not isinstance(replaced, torch.nn.Embedding):
            layer.register_parameter("bias", replaced.bias)
        elif isinstance(layer, BlockLinear):
            layer = BlockEmbedding(layer, replaced, dtype)
        else:
            raise StoreError(
                f"{store.path}: tensor {name} is an embedding, and cannot be {record['encoding']}"
            )
        parent, _, child = path.rpartition(".")
        setattr(model.get_submodule(parent), child, layer)
    model.load_state_dict(dense, strict=False, assign=True)
    if model.config.tie_word_embeddings:
        tie_head(model, dtype)
        # Callers such as lm-evaluation-harness call tie_weights(), which can only share a plain parameter.
        weights = [
            getattr(table, "weight", None)
            for table in (model.get_input_embeddings(), model.get_output_embeddings())
        ]
        if weights[0] is None or weights[0] is not weights[1]:
            model.config.tie_word_embeddings = model.config.get_text_config().tie_word_embeddings = False
            model.all_tied_weights_keys = {}
    missing = [name for name, parameter in model.named_parameters() if parameter.is_meta]
    if missing:
        raise StoreError(f"{store.path} lacks tensor {missing[0]}")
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
    store = as_store(store)
    with tempfile.TemporaryDirectory() as folder:
        for name in store.side_files:
            path = Path(folder, name)
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(store.side_file(name))
        return open_tokenizer(folder)
