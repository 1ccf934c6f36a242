allocate_sources = files(
  'allocate.c',
  'choose.c',
  'file_size.c',
  'measure.c',
  'measure_block.c',
  'measure_tables.c',
  'search_space.c',
  'sensitivity.c',
)
allocate_needs = [cost_dep]
allocate_lib = static_library('allocate', allocate_sources, dependencies: allocate_needs)
allocate_dep = declare_dependency(link_with: allocate_lib, dependencies: allocate_needs)
