project('nowag', 'c', version: '0.1.0', license: 'Apache-2.0', meson_version: '>=0.57',
  default_options: ['c_std=c11', 'buildtype=release', 'warning_level=2'])

cc = meson.get_compiler('c')
# Contraction would let the compiler decide which bits a sum has.
add_project_arguments('-D_GNU_SOURCE', '-D_FILE_OFFSET_BITS=64', '-ffp-contract=off', '-fno-math-errno',
  '-fvisibility=hidden', '-DNW_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments('-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wvla'),
  language: 'c')

# A job must run under `ulimit -s 512`, which also sizes its threads' stacks. Sanitizers pad every frame.
if get_option('b_sanitize') == 'none'
  add_project_arguments(cc.get_supported_arguments('-Wframe-larger-than=65536'), language: 'c')
endif

source_root = include_directories('src')
math = cc.find_library('m', required: false)
threads = dependency('threads')
openmp = dependency('openmp')
jansson = dependency('jansson')
zstd = dependency('libzstd')

data_dir = get_option('datadir') / 'nowag'

subdir('src')
executable('nowag', cli_main, dependencies: cli_dep, install: true)

subdir('jobs')
install_subdir('slurm', install_dir: data_dir)
install_subdir('docs', install_dir: get_option('datadir') / 'doc' / 'nowag', strip_directory: true)

subdir('tests')
