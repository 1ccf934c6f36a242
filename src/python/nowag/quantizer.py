"""The quantizer through which transformers loads and saves a packed folder.

This is imported while transformers is still importing itself, so the rest of that is imported on use.
"""

# transformers is optional, so a type check may not know the base classes.
# mypy: allow-subclassing-any, allow-untyped-decorators

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatch
from typing import TYPE_CHECKING, Any

from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from nowag.folder import FOLDER_VERSION, Header, array_names, dense_tensors, group_records, read_records
from nowag.manifest import Record, StoreError

if TYPE_CHECKING:
    import torch
    from transformers import PreTrainedModel

    from nowag.layers import PackedLinear


@register_quantization_config("nowag")
class NowagConfig(QuantizationConfigMixin):
    def __init__(
        self, format_version: int = FOLDER_VERSION, matrices: Sequence[Record] = (), **rest: Any
    ) -> None:
        for key, value in rest.items():
            setattr(self, key, value)
        self.quant_method, self.format_version, self.matrices = "nowag", format_version, matrices


@contextmanager
def naming(model: PreTrainedModel) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        raise StoreError(f"cannot load {model.config.name_or_path}: {error}") from None


def read_headers(paths: Sequence[str]) -> dict[str, Header]:
    import safetensors

    headers: dict[str, Header] = {}
    for path in paths:
        try:
            with safetensors.safe_open(path, "pt") as file:
                for name in file.keys():  # noqa: SIM118
                    if name in headers:
                        raise StoreError(f"tensor {name} occurs twice")
                    headers[name] = (file.get_slice(name).get_dtype(), file.get_slice(name).get_shape())
        except safetensors.SafetensorError as error:
            raise StoreError(f"{path} is cut short or damaged ({error}); fetch or export it again") from None
    return headers


def packed_layers(model: torch.nn.Module) -> dict[str, PackedLinear]:
    from nowag.layers import PackedLinear

    return {path: module for path, module in model.named_modules() if isinstance(module, PackedLinear)}


def planned_types(model: PreTrainedModel, names: Iterable[str]) -> dict[str, torch.dtype]:
    """What transformers would load those tensors as. Call it while the model is still empty."""
    import torch

    state = model.state_dict()
    plan = model._get_dtype_plan(torch.get_default_dtype()) if hasattr(model, "_get_dtype_plan") else {}
    return {
        name: next((dtype for part, dtype in plan.items() if fnmatch(name, f"*{part}*")), state[name].dtype)
        for name in names
        if name in state
    }


@register_quantizer("nowag")
class NowagQuantizer(HfQuantizer):
    requires_calibration = True  # so it refuses to quantize a dense model

    def note_names(self, records: dict[str, Record], targets: dict[str, str]) -> None:
        """Takes what `fit_model` returns."""
        self.dense_names = {name: target for name, target in targets.items() if name not in records}
        self.array_names = {
            array: f"{target}.{part}"
            for name, target in targets.items()
            if name in records
            for part, array in array_names(records[name]).items()
        }

    def _process_model_before_weight_loading(self, model: PreTrainedModel, **kwargs: Any) -> None:
        import torch

        from nowag.fitting import fit_model, source_shape

        with naming(model):
            records = read_records(self.quantization_config.format_version, self.quantization_config.matrices)
            dense = dense_tensors(records, read_headers(kwargs.get("checkpoint_files") or []))
            shapes = {name: shape for name, (_, shape) in dense.items()}
            shapes |= {name: source_shape(record) for name, record in records.items()}
            self.note_names(records, fit_model(model, shapes, records, torch.get_default_dtype()))
        self.dense_types = planned_types(model, self.dense_names.values())

    def update_weight_conversions(self, *_: object, **__: object) -> list[Any]:
        """In place of the family's own, which would stack the experts."""
        from transformers.core_model_loading import WeightRenaming

        names = self.dense_names | self.array_names

        class Renaming(WeightRenaming):
            def rename_source_key(self, name: str) -> tuple[str, str | None]:
                return (names[name], name) if name in names else (name, None)

        return [Renaming("nowag", "nowag")]

    def _process_model_after_weight_loading(self, model: PreTrainedModel, **_: Any) -> None:
        from nowag.layers import TORCH_TYPES
        from nowag.layouts import list_arrays

        # transformers 5.17, for one, leaves a tensor that was renamed in the type that the file has.
        for name, tensor in model.state_dict(keep_vars=True).items():
            if self.dense_types.get(name, tensor.dtype) != tensor.dtype:
                tensor.data = tensor.data.to(self.dense_types[name])
        for layer in packed_layers(model).values():
            # A family may have asked for some layers in float32.
            for part, (dtype, _shape) in list_arrays(layer.record).items():
                setattr(layer, part, getattr(layer, part).to(TORCH_TYPES[dtype]))
            with naming(model):
                layer.check()
        self.settle(model)

    def settle(self, model: PreTrainedModel) -> None:
        self.quantization_config.matrices = group_records(
            layer.record for layer in packed_layers(model).values()
        )
        model._weight_conversions = []  # get_state_dict_and_metadata gives the folder's names

    def get_state_dict_and_metadata(self, model: PreTrainedModel, **_: Any) -> tuple[Any, dict[str, str]]:
        from transformers.integrations.accelerate import load_offloaded_parameter

        if getattr(model, "_hf_peft_config_loaded", False):
            return None, {}
        state = model.state_dict()
        if any(".base_layer." in name for name in state):
            raise StoreError(
                "the model has adapters in it; save those through the PEFT model, or unload them"
            )
        names = {target: name for name, target in (self.dense_names | self.array_names).items()}
        tied = getattr(model, "all_tied_weights_keys", {})
        return {
            names.get(name, name): load_offloaded_parameter(model, name) if tensor.is_meta else tensor
            for name, tensor in state.items()
            if name in names or name not in tied
        }, {}

    def is_serializable(self, *_: object, **__: object) -> bool:
        return True

    @property
    def is_trainable(self) -> bool:
        return True

    @property
    def is_compileable(self) -> bool:
        return True


def adopt(
    model: PreTrainedModel, settings: Record, records: dict[str, Record], targets: dict[str, str]
) -> None:
    """Lets a model that was read from a store save itself as a packed folder."""
    model.config.quantization_config = NowagConfig(settings=settings)
    model.hf_quantizer = NowagQuantizer(model.config.quantization_config)
    model.hf_quantizer.note_names(records, targets)
    model.hf_quantizer.settle(model)
