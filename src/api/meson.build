# The version script also hides what comes in from static system libraries.
exports = meson.current_source_dir() / 'nowag.map'
libnowag = shared_library('nowag', files('matrix.c', 'run.c', 'store.c'),
  include_directories: include_directories('../../include'), dependencies: request_dep,
  link_args: '-Wl,--version-script=' + exports, link_depends: exports, version: '1.0.0', install: true)
install_headers('../../include/nowag.h')
# Flags, and not the target: meson would list our own dependencies, which callers need not have.
import('pkgconfig').generate(name: 'nowag', libraries: ['-L${libdir}', '-lnowag'],
  description: 'Compress language models with NoWag, and multiply by the result')
