kernels_sources = files(
  'tier.c',
)
kernels_needs = [encoding_dep]
# Each family of kernels lists its plain C, and the files built for one tier on its architecture alone.
kernels_avx2_sources = []
kernels_avx512_sources = []
kernels_vnni_sources = []
kernels_neon_sources = []
kernels_neon_dot_sources = []
subdir('dense')
subdir('integer')
subdir('nearest')
subdir('matvec')
subdir('rounding')

tier_libs = []
if host_machine.cpu_family() == 'x86_64'
  avx2_flags = ['-mavx2', '-mfma', '-mf16c', '-mbmi', '-mbmi2', '-mpopcnt']
  avx512_flags = avx2_flags + ['-mavx512f', '-mavx512bw', '-mavx512dq', '-mavx512vl']
  tier_libs = [
    static_library('avx2', kernels_avx2_sources, c_args: avx2_flags, dependencies: kernels_needs),
    static_library('avx512', kernels_avx512_sources, c_args: avx512_flags, dependencies: kernels_needs),
    static_library('vnni', kernels_vnni_sources, c_args: avx512_flags + ['-mavx512vnni'], dependencies: kernels_needs),
  ]
elif host_machine.cpu_family() == 'aarch64' and host_machine.endian() == 'little'
  # GCC's first scheduling pass starts so many loads at once that a register tile spills.
  neon_flags = cc.get_id() == 'gcc' ? ['-fno-schedule-insns'] : []
  neon_dot_flags = neon_flags + ['-march=armv8.2-a+dotprod']
  tier_libs = [
    static_library('neon', kernels_neon_sources, c_args: neon_flags, dependencies: kernels_needs),
    static_library('neon_dot', kernels_neon_dot_sources, c_args: neon_dot_flags, dependencies: kernels_needs),
  ]
endif
kernels_lib = static_library('kernels', kernels_sources, link_whole: tier_libs, dependencies: kernels_needs)
kernels_dep = declare_dependency(link_with: kernels_lib, dependencies: kernels_needs)
