store_sources = files(
  'claim.c',
  'describe.c',
  'entry.c',
  'fingerprint.c',
  'manifest.c',
  'paths.c',
  'process.c',
  'source.c',
  'store.c',
  'gguf/imatrix.c',
  'gguf/imatrix_writer.c',
  'gguf/writer.c',
  'huggingface/folder.c',
  'huggingface/safetensors.c',
  'shard/chunks.c',
  'shard/dataset.c',
  'shard/shard.c',
  'shard/writer.c',
)

# The versions that can turn off their file locks.
hdf5_versions = ['>=1.10.7', '!=1.12.0']
# Debian's serial build has its own name. Any build will do, since only one rank opens files.
hdf5 = dependency('hdf5-serial', version: hdf5_versions, required: false, include_type: 'system')
if not hdf5.found()
  hdf5 = dependency('hdf5', language: 'c', version: hdf5_versions, include_type: 'system')
endif

store_needs = [parse_dep, encoding_dep, zstd]
store_lib = static_library('store', store_sources, dependencies: [store_needs, hdf5])
store_dep = declare_dependency(link_with: store_lib, dependencies: store_needs)
