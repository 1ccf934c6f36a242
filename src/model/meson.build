model_sources = files(
  'backward.c',
  'block.c',
  'team.c',
  'decode.c',
  'expert.c',
  'head_gradient.c',
  'model.c',
  'rescore.c',
  'routing.c',
  'shape.c',
  'tokenizer.c',
  'workspace.c',
  'config/config.c',
  'config/family.c',
  'config/keys.c',
  'config/rope.c',
  'sublayers/attention.c',
  'sublayers/experts.c',
  'sublayers/heads.c',
  'sublayers/latent_attention.c',
  'sublayers/mlp.c',
)
model_needs = [kernels_dep, cluster_dep, store_dep, text_dep]
model_lib = static_library('model', model_sources, dependencies: model_needs)
model_dep = declare_dependency(link_with: model_lib, dependencies: model_needs)
