store_sources = files(
  'describe.c',
  'entry.c',
  'file_watch.c',
  'fingerprint.c',
  'job_record.c',
  'manifest.c',
  'packed_folder.c',
  'read_ahead.c',
  'records.c',
  'side_files.c',
  'source.c',
  'store.c',
  'view.c',
  'gguf/imatrix.c',
  'gguf/imatrix_writer.c',
  'gguf/model_files.c',
  'gguf/reader.c',
  'gguf/writer.c',
  'huggingface/cache.c',
  'huggingface/experts.c',
  'huggingface/folder.c',
  'huggingface/mlx.c',
  'huggingface/packing.c',
  'huggingface/provenance.c',
  'huggingface/quantization.c',
  'huggingface/quantized.c',
  'huggingface/remarks.c',
  'huggingface/rounded_inputs.c',
  'huggingface/safetensors.c',
  'huggingface/targets.c',
  'huggingface/wrappers.c',
  'shard/chunks.c',
  'shard/dataset.c',
  'shard/shard.c',
  'shard/versions.c',
  'shard/writer.c',
)

# The versions that can turn off their file locks.
hdf5_versions = ['>=1.10.7', '!=1.12.0']
hdf5_root = get_option('hdf5_root')
if hdf5_root != ''
  hdf5_flags = ['-isystem', hdf5_root / 'include']
  assert(import('fs').exists(hdf5_root / 'include' / 'hdf5.h'), hdf5_root + ' has no include/hdf5.h.')
  assert(cc.has_header_symbol('hdf5.h', 'H5Pset_file_locking', args: hdf5_flags, dependencies: mpi),
    'The HDF5 in @0@ is not @1@.'.format(hdf5_root, ' and '.join(hdf5_versions)))
  hdf5 = declare_dependency(compile_args: hdf5_flags,
    dependencies: cc.find_library('hdf5', dirs: [hdf5_root / 'lib', hdf5_root / 'lib64']))
else
  # Debian's serial build has its own name. Any build will do, since only one rank opens files.
  hdf5 = dependency('hdf5-serial', version: hdf5_versions, required: false, include_type: 'system')
endif
if not hdf5.found()
  hdf5 = dependency('hdf5', language: 'c', version: hdf5_versions, include_type: 'system')
endif

store_needs = [parse_dep, encoding_dep, text_dep, zstd]
store_lib = static_library('store', store_sources, dependencies: [store_needs, hdf5])
store_dep = declare_dependency(link_with: store_lib, dependencies: store_needs)
