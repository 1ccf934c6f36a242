method_sources = files(
  'compress.c',
  'moments.c',
  'normalize.c',
  'prune.c',
  'quantize.c',
  'refine.c',
  'refine_codebook.c',
  'refine_prune.c',
  'refine_quantize.c',
  'rows.c',
  'select.c',
  'settings.c',
  'triangle.c',
  'kmeans.c', 'kmeans_pass.c', 'kmeans_sample.c', 'kmeans_schedule.c', 'kmeans_seed.c', 'kmeans_units.c',
)
method_needs = [kernels_dep, cluster_dep]
method_lib = static_library('method', method_sources, dependencies: method_needs)
method_dep = declare_dependency(link_with: method_lib, dependencies: method_needs)
