method_sources = files(
  'compress.c',
  'methods.c',
  'normalize.c',
  'rows.c',
  'settings.c',
  'blocks/plain.c',
  'blocks/refine.c',
  'prune/prune.c',
  'prune/select.c',
  'refine/codebook.c',
  'refine/curvature.c',
  'refine/feedback.c',
  'refine/moments.c',
  'refine/prune.c',
  'refine/quantize.c',
  'refine/refine.c',
  'refine/triangle.c',
  'vq/kmeans.c',
  'vq/kmeans_pass.c',
  'vq/kmeans_sample.c',
  'vq/kmeans_schedule.c',
  'vq/kmeans_seed.c',
  'vq/kmeans_units.c',
  'vq/quantize.c',
)
method_needs = [kernels_dep, cluster_dep]
method_lib = static_library('method', method_sources, dependencies: method_needs)
method_dep = declare_dependency(link_with: method_lib, dependencies: method_needs)
