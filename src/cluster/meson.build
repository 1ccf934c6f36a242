cluster_sources = files(
  'builds.c',
  'cgroup.c',
  'cluster.c',
  'cores.c',
  'assignment.c',
  'exchange.c',
  'launcher.c',
  'numa.c',
  'ring.c',
  'shared_memory.c',
  'transfer.c',
  'watch.c',
)

# The wrapper is asked first: meson's own search takes the system's Open MPI over a module's, and misses MPICH.
mpicc = get_option('mpicc')
if mpicc == ''
  mpicc = run_command('sh', '-c', 'echo "${MPICC:-mpicc}"', check: true).stdout().strip()
endif
mpi_wrapper = find_program(mpicc, required: get_option('mpicc') != '')
mpi_compile_args = []
mpi_link_args = []
if mpi_wrapper.found()
  foreach word : run_command(mpi_wrapper, '-show', check: false).stdout().split()
    if word.startswith('-I')
      mpi_compile_args += word
    elif word.startswith('-L') or word.startswith('-l') or word.startswith('-Wl,')
      mpi_link_args += word
    endif
  endforeach
endif
mpi = declare_dependency(compile_args: mpi_compile_args, link_args: mpi_link_args)
if not cc.has_function('MPI_Ibarrier', prefix: '#include <mpi.h>', dependencies: mpi)
  assert(get_option('mpicc') == '', 'The flags of `@0@ -show` do not give MPI 3.'.format(mpicc))
  mpi = dependency('mpi', language: 'c')
endif

cluster_needs = [base_dep, mpi]
cluster_lib = static_library('cluster', cluster_sources, dependencies: cluster_needs)
cluster_dep = declare_dependency(link_with: cluster_lib, dependencies: cluster_needs)
