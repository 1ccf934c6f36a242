# BLIS installs no pkg-config file on Debian. Its own installer puts blis.h in include/blis, and AMD's names a
# threaded build blis-mt.
blis_root = get_option('blis_root')
blis_library_dirs = []
blis_header_flags = [[], ['-isystem', '/usr/include/blis'], ['-isystem', '/usr/local/include/blis']]
if blis_root != ''
  blis_library_dirs = [blis_root / 'lib', blis_root / 'lib64', blis_root / 'lib' / 'LP64']
  blis_header_flags = []
  foreach folder : ['include/blis', 'include/LP64', 'include']
    if import('fs').exists(blis_root / folder / 'blis.h')
      blis_header_flags += [['-isystem', blis_root / folder]]
    endif
  endforeach
endif
blis_library = cc.find_library('blis', dirs: blis_library_dirs, required: false)
if not blis_library.found()
  blis_library = cc.find_library('blis-mt', dirs: blis_library_dirs, required: false)
endif
blis = dependency('', required: false)
foreach flags : blis_header_flags
  if blis_library.found() and not blis.found() and cc.has_header('blis.h', args: flags)
    blis = declare_dependency(compile_args: flags, dependencies: blis_library)
  endif
endforeach
if not blis.found()
  blis = dependency('blis', required: false)
endif
if not blis.found()
  error('BLIS was not found. Install libblis-dev, or give its prefix as -Dblis_root=FOLDER.')
endif

# The micro-kernel's interface differs between versions. With another, linear layers use our own register tiles.
blis_interfaces = {
  '0.9': ['sgemm_ukr_ft kernel = bli_cntx_get_l3_nat_ukr_dt', []],
  '1.0': ['gemm_ukr_ft kernel = bli_cntx_get_ukr_dt', ['-DNW_BLIS_UNTYPED_KERNELS']],
}
foreach release, interface : blis_interfaces
  if cc.links('''#include <blis.h>
      int main(void) {
        @0@(BLIS_FLOAT, BLIS_GEMM_UKR, bli_gks_query_cntx());
        kernel(1, 1, 1, 0, 0, 0, 0, 0, 1, 1, 0, 0);
      }'''.format(interface[0]), dependencies: [blis, math], name: 'the micro-kernel as in BLIS @0@'.format(release))
    blis = declare_dependency(compile_args: ['-DNW_BLIS_MICRO_KERNEL', interface[1]], dependencies: blis)
    break
  endif
endforeach

onednn = cc.find_library('dnnl', has_headers: 'dnnl.h', required: get_option('onednn'))
configure_file(output: 'onednn_found.h', configuration: {'NW_ONEDNN': onednn.found()})
kernels_needs += [blis, onednn]

kernels_sources += files(
  'attention.c',
  'attention_backward.c',
  'gemm.c',
  'linear.c',
  'on_blis.c',
  'onednn_version.c',
  'panels.c',
  'precisions.c',
  'reference.c',
  'rounded_inputs.c',
  'rows.c',
  'scan.c',
  'scan_backward.c',
)
kernels_sources += onednn.found() ? files('bf16_onednn.c', 'onednn.c') : files('bf16_absent.c')
kernels_avx2_sources += files('avx2.c')
kernels_avx512_sources += files('avx512.c')
kernels_neon_sources += files('neon.c')
