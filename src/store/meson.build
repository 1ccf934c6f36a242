store_sources = files(
  'bounded_json.c',
  'chunks.c',
  'claim.c',
  'dataset.c',
  'describe.c',
  'entry.c',
  'fingerprint.c',
  'folder.c',
  'imatrix.c',
  'imatrix_writer.c',
  'manifest.c',
  'paths.c',
  'safetensors.c',
  'shard.c',
  'shard_writer.c',
  'source.c',
  'store.c',
)

# Debian's serial build has its own name. Any build will do, since only one rank opens files.
hdf5 = dependency('hdf5-serial', version: '>=1.10.3', required: false, include_type: 'system')
if not hdf5.found()
  hdf5 = dependency('hdf5', language: 'c', version: '>=1.10.3', include_type: 'system')
endif

store_needs = [base_dep, text_dep, zstd]
store_lib = static_library('store', store_sources, dependencies: [store_needs, hdf5])
store_dep = declare_dependency(link_with: store_lib, dependencies: store_needs)
