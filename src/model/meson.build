model_sources = files(
  'architecture.c',
  'backward.c',
  'block.c',
  'config.c',
  'decode.c',
  'keys.c',
  'model.c',
  'rope.c',
  'shape.c',
  'workspace.c',
)
model_needs = [kernels_dep, store_dep]
model_lib = static_library('model', model_sources, dependencies: model_needs)
model_dep = declare_dependency(link_with: model_lib, dependencies: model_needs)
