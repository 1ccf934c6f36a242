"""A program for an environment with vLLM, which loads each folder that a line of its input names.

vLLM parses the config, builds its model, matches each layer to a scheme and loads the weights. Its check of
the platform and its choice of kernels are stubbed, so nothing is repacked for a kernel, or run.

The parameters go to FOLDER.loaded, as safetensors. The answer is a line of JSON: the list of parameters that
vLLM's strict check finds unloaded, or the text of an error.
"""

import json
import os
import re
import sys
import tempfile
import traceback
from unittest import mock

answers = os.fdopen(os.dup(1), "w", buffering=1)
os.dup2(2, 1)  # vLLM logs there
os.environ |= {"VLLM_TARGET_DEVICE": "cpu", "VLLM_NO_USAGE_STATS": "1", "GLOO_SOCKET_IFNAME": "lo"}

import safetensors.torch  # noqa: E402
import torch  # noqa: E402
from vllm import config, distributed, platforms  # noqa: E402
from vllm.model_executor.model_loader import get_model_loader  # noqa: E402
from vllm.model_executor.models import registry  # noqa: E402
from vllm.utils.torch_utils import set_default_torch_dtype  # noqa: E402

QUANTIZATION = "vllm.model_executor.layers.quantization."
MOE_METHODS = ["wna16", "w8a8_int8", "w8a8_fp8", "w4a4_nvfp4"]
CHOOSERS = re.compile(r"(init|choose)_\w+_linear_kernel|select_\w+_moe_backend")


def stub_kernels():
    for module in [
        *(f"compressed_tensors.compressed_tensors_moe.compressed_tensors_moe_{name}" for name in MOE_METHODS),
        "mxfp4",
    ]:
        __import__(QUANTIZATION + module)
    for module in [module for name, module in sys.modules.items() if name.startswith(QUANTIZATION)]:
        for name in filter(CHOOSERS.fullmatch, list(vars(module))):
            kernel = mock.MagicMock(__name__="stub")
            setattr(module, name, mock.Mock(return_value=(kernel, kernel) if "moe" in name else kernel))


def load(folder):
    model_config = config.ModelConfig(
        folder, skip_tokenizer_init=True, dtype="bfloat16", enforce_eager=True, language_model_only=True
    )
    settings = config.VllmConfig(
        model_config=model_config,
        load_config=config.LoadConfig(model_loader_extra_config={"enable_weights_track": True}),
    )
    with config.set_current_vllm_config(settings), set_default_torch_dtype(torch.bfloat16):
        if not torch.distributed.is_initialized():
            distributed.init_distributed_environment(1, 0, f"file://{scratch}/ranks", 0, backend="gloo")
        distributed.destroy_model_parallel()  # since only a mixture gets a group for its experts
        distributed.initialize_model_parallel()
        loader = get_model_loader(settings.load_config)
        model = loader.create_model(settings, model_config)
        try:
            loader.load_weights(model, model_config)
            unloaded = []
        except ValueError as error:
            if "not initialized from checkpoint" not in str(error):
                raise
            unloaded = re.findall("'(.*?)'", str(error))
    loaded = {name: value.data.clone().contiguous() for name, value in model.named_parameters()}
    safetensors.torch.save_file(loaded, f"{folder}.loaded")
    return unloaded


stub_kernels()
type(platforms.current_platform).check_and_update_config = mock.Mock()
registry._run_in_subprocess = lambda inspect: inspect()  # which would import vLLM anew for each family
with tempfile.TemporaryDirectory() as scratch:
    for line in sys.stdin:
        try:
            print(json.dumps(load(line.rstrip("\n"))), file=answers)
        except Exception:
            print(json.dumps(traceback.format_exc()), file=answers)
