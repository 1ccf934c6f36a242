# tests/fuzz/run sets the option: each item is a target and the folders that it includes, joined by colons.
foreach item : get_option('fuzz')
  name = ''
  needs = []
  foreach word : item.split(':')
    if name == ''
      name = word
    else
      needs += get_variable(word + '_dep')
    endif
  endforeach
  executable(name, name + '.c', dependencies: needs, link_args: '-fsanitize=fuzzer', build_by_default: false)
endforeach
