encoding_sources = files(
  'affine.c',
  'dense.c',
  'encoding.c',
  'foreign_gguf.c',
  'fp4.c',
  'fp8.c',
  'gains.c',
  'gguf.c',
  'integer.c',
  'scheme.c',
  'small_floats.c',
  'sparse.c',
  'tensor.c',
  'training.c',
  'vq.c',
  'blocks/grids.c',
  'blocks/packing.c',
  'blocks/types.c',
)
encoding_needs = [base_dep]
encoding_lib = static_library('encoding', encoding_sources, dependencies: encoding_needs)
encoding_dep = declare_dependency(link_with: encoding_lib, dependencies: encoding_needs)
