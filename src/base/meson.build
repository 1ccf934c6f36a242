base_sources = files(
  'checkpoint_dir.c',
  'claim.c',
  'dtype.c',
  'durable.c',
  'exact_sum.c',
  'file.c',
  'hash.c',
  'log.c',
  'memory.c',
  'paths.c',
  'process.c',
  'recycling.c',
  'shell_words.c',
  'status.c',
  'stop.c',
  'thread_buffer.c',
)
base_needs = [math, threads, openmp, jansson, dependency('libxxhash')]
base_lib = static_library('base', base_sources, include_directories: source_root, dependencies: base_needs)
base_dep = declare_dependency(link_with: base_lib, include_directories: source_root, dependencies: base_needs)
