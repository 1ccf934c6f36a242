cluster_sources = files(
  'cluster.c',
  'cores.c',
  'launcher.c',
  'ring.c',
  'transfer.c',
  'watch.c',
)
cluster_needs = [base_dep, dependency('mpi', language: 'c')]
cluster_lib = static_library('cluster', cluster_sources, dependencies: cluster_needs)
cluster_dep = declare_dependency(link_with: cluster_lib, dependencies: cluster_needs)
