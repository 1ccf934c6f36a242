export_sources = files(
  'card.c',
  'export.c',
  'folder/export.c',
  'folder/output.c',
  'folder/packed.c',
  'folder/scheme.c',
  'folder/stack.c',
  'folder/tensor.c',
  'folder/vllm.c',
  'gguf/architecture.c',
  'gguf/chat_templates.c',
  'gguf/export.c',
  'gguf/family_keys.c',
  'gguf/llama_tokenizer.c',
  'gguf/metadata.c',
  'gguf/mix.c',
  'gguf/mixture_keys.c',
  'gguf/output.c',
  'gguf/pre_tokenizer.c',
  'gguf/special_tokens.c',
  'gguf/tensor_data.c',
  'gguf/tensors.c',
  'gguf/tokenizer_check.c',
  'gguf/vocabulary.c',
)
export_needs = [method_dep, text_dep, model_dep]
export_lib = static_library('export', export_sources, dependencies: export_needs)
export_dep = declare_dependency(link_with: export_lib, dependencies: export_needs)
