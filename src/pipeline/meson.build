pipeline_sources = files(
  'export.c',
  'export_folder.c',
  'export_tensor.c',
  'generate.c',
  'generate_text.c',
  'import.c',
  'rest_shard.c',
  'tasks.c',
  'tasks_pack.c',
  'tokenize.c',
)
pipeline_needs = [method_dep, text_dep, model_dep]
pipeline_lib = static_library('pipeline', pipeline_sources, dependencies: pipeline_needs)
pipeline_dep = declare_dependency(link_with: pipeline_lib, dependencies: pipeline_needs)
