# Each folder adds pairs of a test's path, without ".c", and the library that it tests.
unit_tests = []
subdir('base')
subdir('kernels')
subdir('cluster')
subdir('method')
subdir('text')
subdir('store')
subdir('model')
subdir('pipeline')
subdir('cli')

foreach entry : unit_tests
  name = entry[0].underscorify()
  test(name, executable(name, entry[0] + '.c', dependencies: [entry[1], cmocka]), timeout: 600)
endforeach
